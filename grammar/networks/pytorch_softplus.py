"""PyTorch exports `Softplus` as Where(β·x > 20, x, Softplus(β·x)/β), against overflow.

That jumps by 2e-9/β where it switches, so it could be no barrier. It is read as the softplus that
it stands for, and every report says so.
"""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

_THRESHOLD = 20


def drop_switches(graph: Any, array: Callable[[Any, str], NDArray[Any]]) -> bool:
    """Turns each such Where into an Identity, and says whether there was one."""
    makers = {name: node for node in graph.node for name in node.output}
    stored = {tensor.name: tensor for tensor in graph.initializer}
    stored |= {
        name: a.t for name, node in makers.items() for a in node.attribute if a.HasField("t")
    }

    def operands(name: str, operator: str) -> list[str]:
        node = makers.get(name)
        return list(node.input) if node and (node.domain, node.op_type) == ("", operator) else []

    def number(name: str) -> float:
        values = array(stored[name], name).ravel().tolist() if name in stored else []
        return float(values[0]) if len(values) == 1 else 0.0

    def unscaled(name: str, operator: str) -> tuple[str, float]:
        parts = operands(name, operator)
        return (parts[0], number(parts[1])) if len(parts) == 2 else (name, 1.0)

    tests = set()
    for node in graph.node:
        if node.op_type != "Where" or len(node.input) != 3:
            continue
        test, x, smooth = node.input
        compared, (softplus, beta) = operands(test, "Greater"), unscaled(smooth, "Div")
        if len(compared) == 2 and operands(softplus, "Softplus") == compared[:1]:
            scaled = (x, beta) in (unscaled(compared[0], "Mul"), (compared[0], 1.0))
            if scaled and beta > 0 and number(compared[1]) >= _THRESHOLD:
                node.op_type, node.input[:] = "Identity", [smooth]
                tests.add(test)
    for test in tests - {name for node in graph.node for name in node.input}:
        graph.node.remove(makers[test])
    return bool(tests)
