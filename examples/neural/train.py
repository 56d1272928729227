"""Trains barrier.onnx, a 2-16-16-1 tanh network, for pendulum.clbf. It needs SciPy and onnx.

The network is fitted to tanh(cost/4), where the cost is that of a saturated linear feedback from
each state. This falls along the runs that recover, and is 1 on those that do not, as in Zubov's
method. The fit promises nothing: `clbf verify` does.
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy.optimize import minimize

SHAPES = [(outputs, inputs + 1) for inputs, outputs in pairwise([2, 16, 16, 1])]
"""Of each layer's weights, with the bias as the last column."""


def cost(a, w, step=0.01):
    total = 0
    for _ in range(2000):
        total = total + step * (a**2 + w**2)
        a, w = a + step * w, w + step * (np.sin(a) - 0.1 * w + np.clip(-3 * a - 2.5 * w, -0.9, 0.9))
    return total


def unpack(parameters):
    parts = np.split(parameters, np.cumsum([rows * columns for rows, columns in SHAPES])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, SHAPES, strict=True)]


def loss_and_gradient(parameters, states, wanted):
    layers, inputs, x = unpack(parameters), [], states
    for layer in layers:
        inputs.append(np.vstack([x, np.ones(x.shape[1])]))
        x = np.tanh(output := layer @ inputs[-1])
    error, gradients = output - wanted, []
    for layer, x in zip(layers[::-1], inputs[::-1], strict=True):
        gradients.insert(0, (error @ x.T).ravel())
        error = (layer.T @ error * (1 - x**2))[:-1]
    loss = np.sum((output - wanted) ** 2) + 0.01 * parameters @ parameters
    return loss / 2, np.concatenate(gradients) + 0.01 * parameters


def save(layers, path):
    nodes, stored, x = [], [], "state"
    for i, layer in enumerate(layers):
        stored.append(numpy_helper.from_array(np.float32(layer[:, :-1]), f"weight{i}"))
        stored.append(numpy_helper.from_array(np.float32(layer[:, -1]), f"bias{i}"))
        nodes.append(helper.make_node("Gemm", [x, f"weight{i}", f"bias{i}"], [f"z{i}"], transB=1))
        nodes.append(helper.make_node("Tanh", [f"z{i}"], [x := f"y{i}"]))
    ends = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, ["batch", size])]
        for name, size in (("state", 2), (nodes[-2].output[0], 1))
    ]
    graph = helper.make_graph(nodes[:-1], "barrier", *ends, stored)
    sets = [helper.make_opsetid("", 18)]
    onnx.save(helper.make_model(graph, opset_imports=sets, ir_version=8), path)


if __name__ == "__main__":
    random = np.random.default_rng(0)
    states = random.uniform(-2, 2, (2, 3000))
    start = random.normal(0, 0.5, sum(rows * columns for rows, columns in SHAPES))
    data = states, np.tanh(cost(*states) / 4)
    fit = minimize(loss_and_gradient, start, data, "L-BFGS-B", True, options={"maxiter": 1000})
    save(unpack(fit.x), sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("barrier.onnx"))
