"""Backends by name. None is imported before it is asked for."""

import pkgutil
from functools import cache

from clbf.backends.evidence import ExactProof
from clbf.backends.protocol import Availability, Backend, Outcome, Request, Verdict
from clbf.compiler.ir.goal import Goal

_SOLVERS = {
    "z3": "clbf.backends.external.solvers:Z3",
    "cvc5": "clbf.backends.external.solvers:Cvc5",
    "dreal": "clbf.backends.external.solvers:DReal",
}
BACKEND_NAMES = ("native", *_SOLVERS, "auto", "sos")
"""Those that are built in."""


def backend_names() -> list[str]:
    """Those that are built in, then those of other packages."""
    from clbf.backends.plugins import plugins

    return list(dict.fromkeys([*BACKEND_NAMES, *plugins()]))


def get_backend(name: str, solver_command: str | None = None) -> Backend:
    """Raises `LookupError` for an unknown name or an unusable command. It need not be installed.

    A command takes the place of the named solver and is given its dialect. With `native`, which is
    the default, it is given standard SMT-LIB. With `auto` it is tried second.
    """
    if name == "auto":
        from clbf.backends.auto import Auto

        given = {} if solver_command is None else {"command": _command("z3", solver_command)}
        return Auto(_Native(), cache(lambda: given | _others()))
    if name not in BACKEND_NAMES and name not in backend_names():
        raise LookupError(f"there is no backend `{name}`; choose from {', '.join(backend_names())}")
    if solver_command is not None:
        return _command(name, solver_command)
    if name == "sos":
        return _Sos()
    return _Native() if name == "native" else _others()[name]


def _others() -> dict[str, Backend]:
    from clbf.backends.plugins import plugins

    solvers = {name: pkgutil.resolve_name(place)() for name, place in _SOLVERS.items()}
    return solvers | {name: found for name, found in plugins().items() if name not in BACKEND_NAMES}


def _command(name: str, command: str) -> Backend:
    from clbf.backends.external.process import split_command
    from clbf.backends.external.solvers import Command, DReal

    if name not in BACKEND_NAMES or name == "sos":
        raise LookupError(f"the backend `{name}` takes no solver command")
    try:
        words = split_command(command)
    except ValueError as failure:
        raise LookupError(f"the solver command cannot be read: {str(failure).lower()}") from None
    if not words:
        raise LookupError("the solver command is empty")
    return (
        DReal(words) if name == "dreal" else Command(words, "cvc5" if name == "cvc5" else "smtlib")
    )


class _Native:
    """The prover itself, or a search of the encoded violation if an encoding is asked for."""

    name = "native"

    def __init__(self) -> None:
        prover = pkgutil.resolve_name("clbf.backends.native.prover:Native")()
        self._prover: Backend = prover
        self.features = prover.features

    def availability(self) -> Availability:
        return self._prover.availability()

    def decide(self, goal: Goal, request: Request) -> Outcome:
        if request.encoding is None:
            return self._prover.decide(goal, request)
        from clbf.backends.native.encoded_search import decide_encoded

        return decide_encoded(goal, request)


class _Sos:
    """Sums of squares, for a goal that exact arithmetic does not settle at sight."""

    name = "sos"

    def __init__(self) -> None:
        backend = pkgutil.resolve_name("clbf.backends.sos.backend:SumsOfSquares")
        self._prover: Backend = backend()
        self.features = backend.features

    def availability(self) -> Availability:
        return self._prover.availability()

    def decide(self, goal: Goal, request: Request) -> Outcome:
        from clbf.backends.native.rules.exact import holds_exactly

        if holds_exactly(goal):
            return Outcome(Verdict.VERIFIED, self.name, ExactProof())
        return self._prover.decide(goal, request)
