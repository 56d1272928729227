"""Each ONNX operator, and each converter's habits, against onnxruntime."""

import numpy as np
import pytest
from network_cases import Graph, evaluate, every_operation, numpy_helper

onnxruntime = pytest.importorskip("onnxruntime")
ACTIVATIONS = ("Tanh", "Sigmoid", "Softplus", "Relu", "LeakyRelu", "Abs", "Sin", "Cos", "Neg")


def cube(g):
    return g("Reshape", g.x, [2, -1, 3])


def quadratic_form(g):
    r = g("Identity", g.random(3, 12))
    p = g("Add", g("MatMul", g("Transpose", r), r), np.eye(12) / 100)
    return g("MatMul", g("MatMul", g.x, p), g("Transpose", g.x))


def view_of_a_batch(g):
    batch = g("Unsqueeze", g("Gather", g("Shape", g.x), 0), [0])
    width = g("Div", g("Shape", g.x, start=1), [2])
    return g("Reshape", g.x, g("Concat", batch, width, [-1], axis=0))


def normalization(g, x, n, **attributes):
    stored = g.random(n), g.random(n), g.random(n), g.random(n) ** 2
    return g("BatchNormalization", x, *stored, **attributes)


def scikit_learn(g):
    offset, scale = g.random(12).tolist(), g.random(12).tolist()
    x = g("Cast", g("Scaler", g.x, domain="ai.onnx.ml", offset=offset, scale=scale), to=1)
    x = g("Relu", g("Add", g("MatMul", x, g.random(12, 7)), g.random(1, 7)))
    return g("Reshape", g("Add", g("MatMul", x, g.random(7, 1)), g.random(1, 1)), [-1, 1])


def pytorch_softplus(g, x, beta=1.0):
    scaled = x if beta == 1 else g("Mul", x, beta)
    smooth = g("Softplus", scaled) if beta == 1 else g("Div", g("Softplus", scaled), beta)
    return g("Where", g("Greater", scaled, 20.0), x, smooth)


CASES = {
    "PyTorch's Softplus": lambda g: pytorch_softplus(g, g("Mul", g.x, 15.0)),
    "PyTorch's Softplus with β": lambda g: pytorch_softplus(g, g.x, 30.0),
    **{name: lambda g, name=name: g(name, g.x) for name in ACTIVATIONS},
    "LeakyRelu with a slope": lambda g: g("LeakyRelu", g.x, alpha=1.7),
    "Clip": lambda g: g("Clip", g.x, -0.3, 0.6),
    "Clip above": lambda g: g("Clip", g.x, "", 0.2),
    "Clip to infinity": lambda g: g("Clip", g.x, 0.1, np.inf),
    "Clip with crossed limits": lambda g: g("Clip", g.x, 0.5, -0.5),
    "Max, Min": lambda g: g("Min", g("Max", g.x, g.random(12), 0.1), g("Cos", g.x)),
    "Gemm": lambda g: g("Gemm", g.x, g.random(12, 3), g.random(1, 3), alpha=0.3, beta=-1.7),
    "Gemm transposed": lambda g: g("Gemm", g.random(12, 3), g.x, transA=1, transB=1),
    "MatMul by a vector": lambda g: g("MatMul", cube(g), g.random(3)),
    "MatMul of a vector": lambda g: g("MatMul", g.random(2), cube(g)),
    "MatMul of stacks": lambda g: g("MatMul", g.random(2, 1, 3, 2), cube(g)),
    "MatMul of two variables": quadratic_form,
    "Add, broadcast": lambda g: g("Add", cube(g), g("Slice", cube(g), [0], [1], [1])),
    "Add twice": lambda g: g("Add", g("Add", g.x, g.random(12)), g.random(12)),
    "Sub": lambda g: g("Sub", g.random(2, 1, 1), g("Sub", cube(g), g.random(3))),
    "Mul": lambda g: g("Mul", g("Mul", g.random(2, 1), g.x), g.x),
    "Div": lambda g: g("Div", g("Div", g.x, g.random(12) + 2), g("Add", g("Abs", g.x), 1.0)),
    "Reciprocal, Sqrt": lambda g: g("Reciprocal", g("Sqrt", g("Add", g.x, 3.0))),
    "Pow": lambda g: g("Pow", g("Add", g.x, 2.5), [0, 1, 2, 3, 5, -1, -2, 0.5, -0.5, 1.5, 0.3, 6]),
    "Pow of a negative base": lambda g: g("Pow", g.x, 3),
    "Pow by a variable": lambda g: g("Pow", 2.0, g.x),
    "Concat": lambda g: g("Concat", cube(g), g.random(2, 1, 3), g("Sin", cube(g)), axis=-2),
    "Slice": lambda g: g("Slice", cube(g), [1, -2], [2**62, -1], [0, -1]),
    "Slice backwards": lambda g: g("Slice", g.x, [99], [-99], [1], [-5]),
    "Slice from before the start": lambda g: g("Slice", g.x, [-99], [-99], [1], [-1]),
    "Gather": lambda g: g("Gather", cube(g), [[0, -1], [2, 2]], axis=2),
    "Gather one": lambda g: g("Gather", g.x, 3, axis=1),
    "Reshape with 0": lambda g: g("ReduceSum", g("Reshape", cube(g), [0, 3, -1]), [1]),
    "Flatten": lambda g: g("ReduceSum", g("Flatten", cube(g), axis=-1), [0]),
    "Flatten all": lambda g: g("MatMul", g("Flatten", cube(g), axis=0), g.random(12, 2)),
    "Squeeze": lambda g: g("Add", g("Squeeze", g("Unsqueeze", g.x, [-1, 0]), [1]), g.random(2)),
    "Squeeze all": lambda g: g("Gather", g("Squeeze", g("Unsqueeze", g.x, [2])), [4]),
    "Transpose": lambda g: g("Transpose", cube(g), perm=[2, 0, 1]),
    "Split": lambda g: g("Sub", *g("Split", g.x, [1, 11], axis=1, outputs=2)),
    "Split unevenly": lambda g: g("Split", cube(g), axis=2, num_outputs=2, outputs=2)[1],
    "ReduceSum": lambda g: g("Mul", g("ReduceSum", cube(g), [-1, 0]), cube(g)),
    "ReduceSum, dropping": lambda g: g("Mul", g("ReduceSum", cube(g), [1], keepdims=0), cube(g)),
    "ReduceSum of all": lambda g: g("ReduceSum", cube(g)),
    "ReduceSum of none": lambda g: g("ReduceSum", cube(g), noop_with_empty_axes=1),
    "Constant": lambda g: g(
        "Add",
        g("Mul", g.x, g("Constant", value_float=0.1)),
        g("Cast", g("Constant", value=numpy_helper.from_array(np.arange(12))), to=1),
    ),
    "Cast": lambda g: g("Cast", g("Sin", g("Cast", g.x, to=11)), to=1),
    "BatchNormalization": lambda g: normalization(g, g.dense(g.x, 12, 5), 5),
    "BatchNormalization of channels": lambda g: normalization(g, cube(g), 2, epsilon=0.3),
    "a view of a batch": view_of_a_batch,
    "scikit-learn": scikit_learn,
}
OLD_CASES = {
    "Clip": lambda g: g("Clip", g.x, min=-0.3, max=0.6),
    "Slice": lambda g: g("Slice", cube(g), starts=[1], ends=[9], axes=[2]),
    "Squeeze": lambda g: g("Squeeze", g("Unsqueeze", cube(g), axes=[1, 4]), axes=[4]),
    "ReduceSum": lambda g: g("ReduceSum", cube(g), axes=[1]),
    "Split": lambda g: g("Split", g.x, axis=1, split=[5, 7], outputs=2)[1],
}


def agree(g, path, tolerance=2e-5):
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 3, 1
    session = onnxruntime.InferenceSession(path, options)
    shapes = {
        x.name: [n if isinstance(n, int) else 1 for n in x.shape] for x in session.get_inputs()
    }
    feeds = [{k: (2 * g.random(*s)).astype(g.dtype) for k, s in shapes.items()} for _ in range(5)]
    points, expected = (
        np.array([np.concatenate(list(map(np.ravel, arrays))) for arrays in cases]).T
        for cases in ([f.values() for f in feeds], [session.run(None, f) for f in feeds])
    )
    found = evaluate(path, points, len(expected))
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_an_operator(name, tmp_path):
    g = Graph(("batch", 12), np.float32)
    agree(g, g.save(tmp_path / "n.onnx", CASES[name](g)))


@pytest.mark.parametrize("name", OLD_CASES)
def test_an_operator_with_attributes_in_place_of_inputs(name, tmp_path):
    g = Graph((1, 12), np.float32, opset=9)
    agree(g, g.save(tmp_path / "n.onnx", OLD_CASES[name](g)))


def test_every_kind_of_layer_in_one_network(tmp_path):
    g = Graph(dtype=np.float32)
    agree(g, g.save(tmp_path / "n.onnx", every_operation(g)))


def test_double_precision_and_external_data(tmp_path):
    g = Graph()
    options = {"save_as_external_data": True, "location": "n.data", "size_threshold": 0}
    path = g.save(tmp_path / "n.onnx", g.perceptron("Tanh", 2, 9, 9, 3), **options)
    assert path.stat().st_size < (tmp_path / "n.data").stat().st_size
    agree(g, path, 1e-13)


def test_several_inputs_and_outputs_are_joined_in_order(tmp_path):
    g = Graph((2,))
    product = g("Mul", g.x, g.input((3, 1)))
    agree(g, g.save(tmp_path / "n.onnx", g("Tanh", g.x), product), 1e-13)


@pytest.mark.parametrize("activation", ["Relu", "LeakyRelu"])
def test_a_network_that_is_written_out_keeps_its_values(activation, tmp_path):
    g = Graph(dtype=np.float32)
    agree(g, g.save(tmp_path / "n.onnx", g("Sigmoid", g.perceptron(activation, 2, 3, 2))))
