"""What the guarantees of a spec rest on, in words, for every report that states them."""

from collections.abc import Iterator

from clbf.grammar.networks.layers import Network
from clbf.grammar.syntax import Spec

_LONGEST = 200


def assumptions(spec: Spec) -> tuple[str, ...]:
    """Each assumed range and each `assume` line, as written."""
    texts = []
    for statement in spec.of_kind("state", "assume"):
        first, last = statement.children[0], statement.children[-1]
        if statement.kind == "assume":
            texts.append(first.span.quote(_LONGEST))
        elif statement.text == "assumed":
            texts += [f"{name.text} in {last.span.quote(_LONGEST)}" for name in first.children]
    return tuple(texts)


def provisos(spec: Spec) -> Iterator[str]:
    """The lines that go with a verdict."""
    if texts := assumptions(spec):
        yield f"it is assumed that {' and '.join(texts)}; each guarantee ends when that fails"
    if networks := [node.value for node in spec.nodes() if isinstance(node.value, Network)]:
        yield "each network is taken in exact arithmetic on its stored weights"
    if any(network.smoothed for network in networks):
        yield "PyTorch's Softplus is taken as log(1 + exp(x)) also above 20, where it switches to x"
    if spec.of_kind("period") and spec.of_kind("lyapunov"):
        aim = "reaching the target" if spec.of_kind("target") else "convergence"
        yield f"held inputs are covered for safety alone; {aim} only for continuous feedback"
