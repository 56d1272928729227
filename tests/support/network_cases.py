"""Small ONNX files, built as the converters of PyTorch, Keras and scikit-learn build them."""

import numpy as np
import pytest

import clbf
from clbf.compiler.symbolic.float_evaluation import Evaluator

onnx = pytest.importorskip("onnx")
helper, numpy_helper = onnx.helper, onnx.numpy_helper


class Graph:
    """`g("Add", g.x, array)` adds a node. An array becomes a stored tensor."""

    def __init__(self, shape=("batch", 2), dtype=np.float64, opset=18, seed=0):
        self.dtype, self.opset, self.rng = dtype, opset, np.random.default_rng(seed)
        self.kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        self.nodes, self.stored, self.inputs = [], [], []
        self.x = self.input(shape)

    def input(self, shape):
        self.inputs.append(helper.make_tensor_value_info(f"x{len(self.inputs)}", self.kind, shape))
        return self.inputs[-1].name

    def random(self, *shape):
        return self.rng.uniform(-1, 1, shape)

    def __call__(self, op, *inputs, outputs=1, **attributes):
        names = [f"t{len(self.nodes)}_{i}" for i in range(outputs)]
        self.nodes.append(helper.make_node(op, list(map(self._name, inputs)), names, **attributes))
        return names if outputs > 1 else names[0]

    def _name(self, given):
        if isinstance(given, str):
            return given
        array = np.asarray(given)
        array = array.astype(self.dtype if array.dtype.kind == "f" else np.int64)
        self.stored.append(numpy_helper.from_array(array, f"w{len(self.stored)}"))
        return self.stored[-1].name

    def dense(self, x, inputs, outputs):
        return self("Gemm", x, self.random(outputs, inputs), self.random(outputs), transB=1)

    def perceptron(self, activation, *widths):
        x = self.x
        for i in range(1, len(widths)):
            x = self.dense(x if i == 1 else self(activation, x), widths[i - 1], widths[i])
        return x

    def save(self, path, *outputs, **options):
        results = [helper.make_tensor_value_info(name, self.kind, []) for name in outputs]
        graph = helper.make_graph(self.nodes, "net", self.inputs, results, self.stored)
        sets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        onnx.save(helper.make_model(graph, opset_imports=sets, ir_version=8), path, **options)
        return path


def load(folder, text):
    """A spec that lies beside its networks."""
    (folder / "spec.clbf").write_text(text, "utf-8")
    return clbf.load(folder / "spec.clbf")


def outputs_of(path, inputs, count):
    """The names of the inputs, and the expression of each output."""
    xs, ys = [f"x{i}" for i in range(inputs)], [f"y{i}" for i in range(count)]
    text = f"""state {", ".join(xs + ys)} in [-9, 9]
        [{", ".join(xs)}]' = {[0] * inputs}
        [{", ".join(ys)}]' = network("{path.name}", {", ".join(xs)})"""
    return xs, load(path.parent, text)._model.dynamics[inputs:]


def evaluate(path, points, count):
    names, roots = outputs_of(path, len(points), count)
    return Evaluator(roots, names)(points)


def every_operation(g):
    """A network of two inputs and one output with each kind of layer, and a skip connection."""
    hidden = g.dense(g.x, 2, 6)
    waves = g("Mul", g("Sin", hidden), g("Cos", g.dense(g.x, 2, 6)))
    positive = g("Add", g("Softplus", hidden), 0.5)
    powers = g("Div", g("Pow", positive, 1.3), g("Sqrt", g("Add", g("Pow", waves, 2.0), 1.0)))
    mixed = g("Concat", g("Tanh", g.dense(powers, 6, 5)), g("Sigmoid", waves), g.x, axis=1)
    return g.dense(mixed, 13, 1)


def one_norm(g):
    """|x| + |y| from eight relus, too many to be written out."""
    first = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]] * 2)
    return g("MatMul", g("Relu", g("Gemm", g.x, first, transB=1)), np.full((8, 1), 0.5))
