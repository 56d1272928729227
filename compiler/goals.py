"""Builds the goals of one model: under its assumptions, with rows split into their cases."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

from clbf.compiler.frontend.guarded_terms import Term
from clbf.compiler.frontend.model import Comparison, Model
from clbf.compiler.ir.cases import cases
from clbf.compiler.ir.goal import Atom, Goal, GoalKind, Puncture
from clbf.compiler.ir.seams import across_seam, at_ends, jumps_differ
from clbf.compiler.ir.sets import Ball, InputSet, Interval
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.calculus import affine_parts
from clbf.compiler.symbolic.expr import PI, ZERO, Expr, substitute, total, var
from clbf.compiler.symbolic.piecewise import simplified

FALSE = Atom(ZERO, "<")
Goals = tuple[Goal, ...]
_SEAM_HINT = "write it in sines and cosines; or, if C stays clear of the ends, leave out `periodic`"
_TURN_HINT = "this range is not exactly one turn; write its ends with `pi`"
_CASE_HINT = "a case of `if` must be defined up to its surface, so switch a little before a pole"
_JUMP_HINT = "write each condition that can change on the seam in sines and cosines"


def _seam_hint(seam: Interval) -> str:
    excess = abs(ball_arithmetic.approximate(seam.hi - seam.lo - 2 * PI))
    return _TURN_HINT if 0 < excess < 0.05 else _SEAM_HINT


class GoalBuilder:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.assumptions = tuple(comparison.atom for comparison in model.assumptions)
        self.seams = tuple(i for i in model.domain if i.name in model.periodic)

    def plain(self, name: str, premises: Iterable[Atom], row: Atom, failure: str) -> Goal:
        """A goal over the whole domain, with no inputs. The assumptions are its last premises."""
        model, given = self.model, (*premises, *self.assumptions)
        return Goal(
            name, model.domain, given, InputSet(), (row,), model.equilibrium, failure=failure
        )

    def control(
        self,
        name: str,
        premises: Sequence[Atom],
        rows: Sequence[Atom],
        puncture: Puncture | None = None,
    ) -> Goal:
        """Some input meets the rows, in each of their cases and across each seam."""
        model = self.model
        demand = " and ".join(row.label for row in rows)
        steered = any(not row.expr.variables.isdisjoint(model.inputs) for row in rows)
        failure = f"no admissible input gives {demand}" if steered else f"{demand} fails"
        if model.input_set.moves and not steered:
            failure += ", or no input is admissible"
        goal = self.plain(name, premises, FALSE, failure)
        found = [c for row in rows for c in cases(row, model.surfaces, model.states, puncture)]
        for seam in self.seams:
            found = across_seam(found, seam, goal.premises)
        if puncture and len(found) > 1:
            puncture = replace(puncture, cases=tuple(c.puncture or puncture for c in found))
        goal = replace(goal, rows=tuple(case.row for case in found), puncture=puncture)
        if any(not row.expr.variables.isdisjoint(model.disturbances.names) for row in goal.rows):
            failure += " for every disturbance" if steered else " for some disturbance"
            goal = replace(goal, disturbances=model.disturbances)
        return replace(goal, input_set=model.input_set, failure=failure)

    def guards(self, use: str, premises: Iterable[Atom], terms: Iterable[Term]) -> Goals:
        """The goals which show that the terms are defined, under the premises and assumptions."""
        return self.unassumed_guards(use, (*premises, *self.assumptions), terms)

    def unassumed_guards(self, use: str, premises: Sequence[Atom], terms: Iterable[Term]) -> Goals:
        found = sorted(
            (g for t in terms for g in t.guards), key=lambda g: (g.place, g.path, g.condition)
        )
        goals = []
        # A radicand has two guards once it is differentiated; "positive" sorts last and stays.
        for place, guard in {f"{g.place}{g.path}": g for g in found}.items():
            given = (*premises, *guard.when)
            if guard.condition == "nonzero":
                given, row = (*given, Atom(guard.operand, "==")), FALSE
            else:
                row = Atom(-guard.operand, "<" if guard.condition == "positive" else "<=")
            goal = self._guard(f"defined.{use}.{place}", given, row, guard.failure)
            goals.append(replace(goal, span=guard.span, hint=_CASE_HINT * bool(guard.path)))
        return tuple(goals)

    def guards_in_turn(
        self, use: str, given: Sequence[Atom], conditions: Sequence[Comparison]
    ) -> Goals:
        """A condition is used where those before it hold, and those that are defined everywhere.

        `given` must hold the assumptions, if they may be used. `use` has a `{}` for the number.
        """
        guards: Goals = ()
        for i, condition in enumerate(conditions):
            known = (c.atom for j, c in enumerate(conditions) if j < i or not c.term.guards)
            guards += self.unassumed_guards(use.format(i + 1), (*known, *given), [condition.term])
        return guards

    def _guard(self, name: str, premises: Sequence[Atom], row: Atom, failure: str) -> Goal:
        """With no input to choose, "for every disturbance" is the same as "for every state"."""
        model, premises = self.model, tuple(premises)
        domain, origin = model.domain, model.equilibrium
        if any(not a.expr.variables.isdisjoint(model.disturbances.names) for a in (*premises, row)):
            for factor in model.disturbances.factors:
                if isinstance(factor, Ball):
                    domain += tuple(
                        Interval(d, -factor.radius, factor.radius) for d in factor.names
                    )
                    premises += (Atom(factor.constraints[0], "<="),)
                elif isinstance(factor, Interval):
                    domain += (factor,)
            centre = ((side.lo + side.hi) / 2 for side in domain[len(model.domain) :])
            origin = replace(origin, state=(*origin.state, *centre))
        return Goal(
            name,
            domain,
            premises,
            InputSet(),
            (row,),
            origin,
            failure=failure,
            kind=GoalKind.DEFINED,
        )

    @cached_property
    def common_guards(self) -> Goals:
        """Those of every obligation: the assumptions are defined, and all joins up at the seams."""
        guards = self.guards_in_turn("assume{}", (), self.model.assumptions)
        if self.assumptions and not self.model.barrier:  # With one, `contained` sees to this.
            never = self._guard(
                "defined.assumptions", self.assumptions, FALSE, "no state meets the assumptions"
            )
            guards += (replace(never, negated=True),)
        for i, seam in enumerate(self.seams, 1):
            given = [a for a in self.assumptions if seam.name not in a.expr.variables]
            for k, (title, expr) in enumerate(self._joined.items(), 1):
                if (gap := self._gap(expr, seam)) is not ZERO:
                    failure = f"{title} differs between the two ends of `{seam}`"
                    goal = self._guard(f"defined.seam{i}.{k}", given, Atom(gap, "<="), failure)
                    guards += (replace(goal, hint=_seam_hint(seam)),)
            if jumps_differ(self.model.dynamics, seam):
                failure = f"the jumps of the dynamics are not the same at the two ends of `{seam}`"
                goal = self._guard(f"defined.seam{i}.jumps", (), FALSE, failure)
                guards += (replace(goal, hint=_JUMP_HINT),)
        return guards

    @cached_property
    def _joined(self) -> dict[str, Expr]:
        """What must join up at a seam, by its description."""
        model = self.model
        groups = {
            "constraint": [c.term for c in (*model.safe, *model.cuts)],
            "face of the input set": model.moving_faces,
            "the target": [model.target.term] if model.target else [],
            "assumption": [c.term for c in model.assumptions],
            "h": [barrier.value for barrier in model.barriers],
            "ψ": model.lower_barriers,
            "V": [model.lyapunov.value] if model.lyapunov else [],
        }
        return {f"{x}'": rate for x, rate in zip(model.states, model.dynamics, strict=True)} | {
            f"{title} {k}" if len(terms) > 1 else title: term.expr
            for title, terms in groups.items()
            for k, term in enumerate(terms, 1)
        }

    def _gap(self, expr: Expr, seam: Interval) -> Expr:
        """At most 0 just where the two ends agree, for every input."""
        (low,), (high,) = at_ends([expr], seam)
        offset, slopes = affine_parts(simplified(high - low), self.model.inputs)
        return total(part**2 for part in (offset, *slopes))

    def must_wrap(self, seam: Interval) -> bool:
        """Whether something is not plainly periodic, and so is read wrongly beyond the ends."""
        exprs = list(self._joined.values())
        turned = substitute(exprs, {seam.name: var(seam.name) + seam.hi - seam.lo})
        return list(map(simplified, exprs)) != list(map(simplified, turned))
