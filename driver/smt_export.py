"""The problems that `clbf compile` writes for one spec: `unsat` means that one holds."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from clbf.backends.evidence import Counterexample
from clbf.backends.native.assist.equilibrium_split import split
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler import smtlib
from clbf.compiler.frontend.model import Model
from clbf.compiler.ir.formula import FALSE, TRUE
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.query import Query
from clbf.compiler.ir.sets import InputSet, Interval
from clbf.compiler.obligations import obligation
from clbf.compiler.pipeline import Dialect, compile_goals, stages
from clbf.compiler.symbolic.expr import ONE
from clbf.compiler.symbolic.printing import show
from clbf.results import worst
from clbf.verification.band_and_scale import choose
from clbf.version import __version__

_TARGETS = {"smtlib": "z3, cvc5", "cvc5": "cvc5", "dreal": "dReal"}
_RELAXATIONS = {
    "smtlib": "polynomial relaxation",
    "cvc5": "relaxation",
    "dreal": "floating-point relaxation",
}
_LOCAL = (
    "This is the part around the equilibrium. Its margin tends to 0 there, which defeats an "
    "inexact solver; clbf has proved it from the interval Hessian."
)


@dataclass(frozen=True)
class ExportedGoal:
    """The goals of one file, with what its reader has to know.

    An obligation's main piece bears its name, and has every goal that clbf has not proved itself.
    So `unsat` there means that the obligation holds. The other pieces let a solver check the rest.
    """

    name: str
    obligation: str
    goals: tuple[Goal, ...]
    notes: tuple[str, ...] = ()
    guarded: bool = False
    """Whether it takes `defined` for granted."""
    proved: bool = False
    warning: str = ""


@dataclass(frozen=True)
class Benchmark:
    text: str
    logic: str
    relaxed: bool
    status: str


@dataclass(frozen=True)
class Compiler:
    encoding: str
    dialect: Dialect
    timeout: float
    """For each thing that the native prover is asked."""
    prove: bool = False
    author: str = ""
    license: str = smtlib.LICENSE

    def pieces(self, model: Model, names: Sequence[str]) -> Iterator[ExportedGoal]:
        """The parts of the obligations. There are none of `scale` if no α is found."""
        band, scale = model.band, None
        if "scale" in names or (not band and {"defined", "compat"} & {*names}):
            band, scale = choose(model, self.timeout)
        for name in names:
            if name == "scale" and not scale:
                continue
            required = obligation(model, name, band, scale)
            values = (("band", band, ("compat", "scale")), ("scale", scale, ("scale",)))
            notes = [
                f"The {what} is {show(x)}." for what, x, users in values if x and name in users
            ]
            if required.guards:
                notes.append("It takes the obligation `defined` for granted.")
            notes += [f"It assumes {text}." for text in model.assumption_texts]
            whole = ExportedGoal(name, name, required.goals, tuple(notes), bool(required.guards))
            yield from self._parts(whole, model)

    def _parts(self, whole: ExportedGoal, model: Model) -> list[ExportedGoal]:
        goals: list[Goal] = []
        proved: list[ExportedGoal] = []
        warning = ""

        def set_aside(goal: Goal, note: str) -> None:
            notes = (*whole.notes, note)
            proved.append(replace(whole, name=goal.name, goals=(goal,), notes=notes, proved=True))

        for goal in whole.goals:
            if goal.negated and (witnessed := self._at_witness(goal)):
                set_aside(witnessed, "One state has to exist. This tests the one that clbf found.")
            elif goal.negated:
                goals.append(_constant_goal(model, holds=False))
                warning = f'"{goal.failure}" is not ruled out, so `{whole.name}` is written as sat'
            elif parts := split(goal, self.dialect):
                goals.append(parts[0])
                set_aside(parts[1], _LOCAL)
            else:
                goals.append(goal)
        if not goals and len(proved) == 1:
            return [replace(proved[0], name=whole.name)]
        notes = [f"clbf has proved the part `{part.name}`, which is left out." for part in proved]
        notes += [f"{warning}."] * bool(warning)
        required = tuple(goals) or (_constant_goal(model, holds=True),)
        return [
            replace(whole, goals=required, notes=(*whole.notes, *notes), warning=warning),
            *proved,
        ]

    def _at_witness(self, goal: Goal) -> Goal | None:
        """Some state must violate a negated goal. That a given one does is an ordinary goal."""
        found = self._decide(goal).evidence
        if not isinstance(found, Counterexample) or found.directions:
            return None
        (row,) = goal.rows
        rows = (*goal.premises, Atom(-row.expr, "<=" if row.relation == "<" else "<"))
        point = zip(goal.states, found.point(goal), strict=True)
        domain = tuple(Interval(x, at, at) for x, at in point)
        return replace(goal, domain=domain, premises=(), rows=rows, negated=False)

    def _decide(self, goal: Goal) -> Outcome:
        return Native().decide(goal, Request(time.monotonic() + self.timeout))

    def trace(self, piece: ExportedGoal) -> str:
        """The IR after each pass that changes it."""
        blocks, last = [], ""
        for name, stage in stages(piece.goals, self.encoding, self.dialect):
            text = "\n".join(map(str, stage))
            if text != last:
                blocks.append(f"# {name}\n{(last := text)}\n")
        return "\n".join(blocks)

    def benchmark(self, piece: ExportedGoal, origin: str) -> Benchmark:
        query = compile_goals(piece.goals, self.encoding, self.dialect)
        part = f"part `{piece.name}` of the " * (piece.name != piece.obligation)
        source = [
            *([f"Generated by: {self.author}"] if self.author else []),
            f"Generator: clbf {__version__}",
            "Application: Verification of control Lyapunov-barrier functions",
            f"Target solver: {_TARGETS[self.dialect.name]}",
            "Publications: J. Liu, arXiv:2511.10510",
            f"The {part}obligation `{piece.obligation}` of {origin}.",
            f"It holds if this is unsat. The encoding is `{self.encoding}`.",
            *piece.notes,
        ]
        if query.relaxed:
            how = _RELAXATIONS[self.dialect.name]
            source.append(f"This is a {how}: unsat carries over, and sat does not.")
        header = smtlib.Header(source, self._status(piece, query), self.license)
        text = smtlib.script(query, self.dialect, header)
        return Benchmark(text, smtlib.logic_of(query, self.dialect), query.relaxed, header.status)

    def _status(self, piece: ExportedGoal, query: Query) -> Literal["sat", "unsat", "unknown"]:
        """Of the query itself: a relaxation of a true goal may have a model."""
        if query.formula in (TRUE, FALSE):
            return "sat" if query.formula == TRUE else "unsat"
        if not self.prove:
            return "unknown"
        undecided = () if piece.proved else piece.goals
        verdict = worst(self._decide(goal).verdict for goal in undecided)
        if verdict == Verdict.REFUTED:
            return "sat"
        # Goals that are joined may have a model where a term is undefined.
        is_exact = not query.relaxed and (len(piece.goals) == 1 or not piece.guarded)
        return "unsat" if verdict == Verdict.VERIFIED and is_exact else "unknown"


def _constant_goal(model: Model, holds: bool) -> Goal:
    row = Atom(-ONE if holds else ONE, "<")
    return Goal("constant", model.domain, (), InputSet(), (row,), model.equilibrium)
