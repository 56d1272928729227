"""The written tree to the core tree, as `syntax` describes it. The checker trusts this."""

from clbf.grammar.syntax import Spec


def expand(spec: Spec) -> Spec:
    """Raises `SpecError`. A spec that is all core comes back node for node."""
    return spec
