"""Decides an encoded violation by native enclosures: branch and prune over states and multipliers.

This measures the encodings on equal terms. It is slower than the prover, and leaves no proof tree.
"""

import hashlib
from functools import reduce

import numpy as np

from clbf.backends.evidence import Counterexample, SolverAnswer
from clbf.backends.native.arithmetic import kernel, taylor
from clbf.backends.native.arithmetic.intervals import Range, down, up
from clbf.backends.native.arithmetic.tape import Tape
from clbf.backends.native.assist.equilibrium_split import NATIVE_HELPED, split
from clbf.backends.native.heuristics.hunt import confirm
from clbf.backends.native.prover import Native
from clbf.backends.protocol import Outcome, Request, Verdict
from clbf.compiler.ir.formula import And, ForallInputs, Formula, expressions
from clbf.compiler.ir.goal import Atom, Goal
from clbf.compiler.ir.query import Inexpressible, Query
from clbf.compiler.pipeline import FEATURES, compile_goals
from clbf.compiler.symbolic import ball_arithmetic
from clbf.compiler.symbolic.expr import ZERO
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.compiler.symbolic.printing import assignments
from clbf.version import __version__

_NAME = "native"
_BATCH_FLOATS = 2_000_000
_NARROWEST = 1e-12
"""The share of a variable's range below which it is not split."""
_MAX_ASPECT = 1e6


class _Undecided(Exception):
    pass


def decide_encoded(goal: Goal, request: Request) -> Outcome:
    assert request.encoding
    has_input = any(not row.expr.variables.isdisjoint(goal.input_set.names) for row in goal.rows)
    if not has_input or goal.features - FEATURES:
        return Native().decide(goal, request)  # There is nothing to encode.
    try:
        parts = split(goal)
        query = compile_goals([parts[0] if parts else goal], request.encoding)
        with np.errstate(all="ignore"):
            found = _Search(goal, query).run(request)
    except (Inexpressible, _Undecided) as failure:
        return Outcome(Verdict.UNKNOWN, _NAME, reason=str(failure))
    if found:
        return Outcome(Verdict.REFUTED, _NAME, found)
    digest = hashlib.sha256(str(query).encode()).hexdigest()
    answer = SolverAnswer(_NAME, __version__, request.encoding, (digest,))
    return Outcome(Verdict.VERIFIED, _NAME, answer, note=NATIVE_HELPED * bool(parts))


def digests(goal: Goal, encoding: str) -> list[str]:
    """The SHA-256 of the query that `decide_encoded` searches."""
    parts = split(goal)
    query = compile_goals([parts[0] if parts else goal], encoding)
    return [hashlib.sha256(str(query).encode()).hexdigest()]


class _Search:
    def __init__(self, goal: Goal, query: Query) -> None:
        self._goal, self._formula = goal, query.formula
        if unbounded := [v.name for v in query.variables if len(v.bounds) < 2]:
            is_multiplier = unbounded[0].startswith(("mu.", "tau."))
            cause = "input set leaves a multiplier" if is_multiplier else "goal leaves a term"
            raise Inexpressible(
                f"this {cause} with no bound, which cannot be searched; "
                "leave out `--encoding`, or use `--backend z3`"
            )
        ends = np.array(
            [[ball_arithmetic.float_bounds(b) for b in v.bounds] for v in query.variables]
        )
        self._lo, self._hi = ends[:, 0, :1], ends[:, 1, 1:]
        roots = list(dict.fromkeys([ZERO, *expressions(query.formula)]))
        self._index = {root: i for i, root in enumerate(roots)}
        names = [variable.name for variable in query.variables]
        self._tape = Tape(roots, names, [ZERO] * len(names), np.eye(len(names)))
        self._basis = taylor.basis(len(names))
        self._uses = np.array([[name in root.variables for name in names] for root in roots])

    def run(self, request: Request) -> Counterexample | None:
        """None if the formula is false on every box."""
        batch = int(np.clip(_BATCH_FLOATS // self._tape.floats_per_box, 8, 1024))
        waiting, tried, rounds = [(self._lo, self._hi)], 0, 0
        while waiting:
            if request.remaining <= 0:
                raise _Undecided(f"time ran out after {tried:,} boxes of the encoded search")
            lo, hi = waiting.pop()
            tried, rounds = tried + lo.shape[1], rounds + 1
            with kernel.compiling(kernel.pays(tried, self._tape.floats_per_box)):
                models = self._tape(lo, hi)
            least, most = self._narrowed(self._formula, models)
            alive = (least <= most).all(0)
            if not alive.any():
                continue
            models, lo, hi = models[..., alive], lo[:, alive], hi[:, alive]
            centres = (lo + hi) / 2
            lo, hi = _within(lo, hi, least[:, alive], most[:, alive])
            widths = (hi - lo) / (self._hi - self._lo + 1e-300)
            stuck = widths.max(0) < _NARROWEST
            if stuck.any() or rounds % (1 + rounds.bit_length()) == 0:
                promise = np.nan_to_num(self._promise(self._formula, models), nan=-np.inf)
                best = stuck.argmax() if stuck.any() else promise.argmax()
                state = (lo if stuck.any() else centres)[: len(self._goal.domain), best]
                if found := confirm(self._goal, list(state)):
                    return found
                if stuck.any():
                    near = assignments(dict(zip(self._goal.states, state, strict=True)))
                    raise _Undecided(f"near {near} the encoded violation has no margin")
            lo, hi = _halves(lo, hi, self._axes(models, widths))
            waiting += [
                (lo[:, i : i + batch], hi[:, i : i + batch]) for i in range(0, lo.shape[1], batch)
            ]
        return None

    def _narrowed(self, formula: Formula, models: Floats) -> Range:
        """The part of each box, as ξ in [-1, 1]ⁿ, outside which the formula is false."""
        assert not isinstance(formula, ForallInputs)
        one = np.ones((self._basis.n, models.shape[-1]))
        if isinstance(formula, Atom):
            model = models[self._index[formula.expr]]
            signs = (1, -1) if formula.relation == "==" else (1,)
            parts = [self._half_space(model, sign) for sign in signs]
        else:
            parts = [self._narrowed(part, models) for part in formula.parts]
        if isinstance(formula, Atom | And):
            least = reduce(np.maximum, (lo for lo, _ in parts), -one)
            most = reduce(np.minimum, (hi for _, hi in parts), one)
            empty = (least > most).any(0)
            return np.where(empty, 2, least), np.where(empty, -2, most)
        return (
            reduce(np.minimum, (lo for lo, _ in parts), 2 * one),
            reduce(np.maximum, (hi for _, hi in parts), -2 * one),
        )

    def _half_space(self, model: Floats, sign: int) -> Range:
        """Where sign·f <= 0, each slope·ξ is at most what all other terms can make up for."""
        slopes, centre = sign * model[self._basis.linear], sign * model[taylor.CENTRE]
        reach = model[taylor.LINEAR_SIZE] + model[taylor.QUADRATIC_SIZE] + model[taylor.REMAINDER]
        room = reach - np.abs(slopes) - centre + (reach + np.abs(centre)) * self._basis.pad
        limit = up(room / np.abs(slopes))
        limit = np.where(np.isfinite(limit), limit, 1)
        limit = np.where(sign * model[taylor.LO if sign > 0 else taylor.HI] > 0, -2, limit)
        return np.where(slopes < 0, -limit, -1), np.where(slopes < 0, 1, limit)

    def _promise(self, formula: Formula, models: Floats) -> Floats:
        """How well the centre of each box meets the formula, in units of the box."""
        assert not isinstance(formula, ForallInputs)
        if isinstance(formula, Atom):
            model = models[self._index[formula.expr]]
            value: Floats = model[taylor.CENTRE] / (model[taylor.HI] - model[taylor.LO])
            return -np.abs(value) if formula.relation == "==" else -value
        parts = (self._promise(part, models) for part in formula.parts)
        far = np.full(models.shape[-1], np.inf)
        is_and = isinstance(formula, And)
        return reduce(np.minimum, parts, far) if is_and else reduce(np.maximum, parts, -far)

    def _axes(self, models: Floats, widths: Floats) -> Floats:
        """For each box, the variable with the largest share in the atoms that are still open."""
        sizes = np.abs(self._basis.matrix(models[:, taylor.CENTRE :]))[:, :-1].sum(2)
        spread = self._uses[:, :, None] * widths
        sizes += np.nan_to_num(models[:, taylor.REMAINDER, None], posinf=1e100) * _shares(spread)
        is_open = ~((models[:, taylor.LO] > 0) | (models[:, taylor.HI] < 0))
        scores = (_shares(sizes) * is_open[:, None]).sum(0) + widths * 1e-6
        wide = widths >= np.maximum(widths.max(0) / _MAX_ASPECT, _NARROWEST)
        axes: Floats = np.where(wide, scores, -1).argmax(0)
        return axes


def _shares(sizes: Floats) -> Floats:
    shares: Floats = sizes / sizes.sum(1, keepdims=True)
    return np.nan_to_num(shares)


def _within(lo: Floats, hi: Floats, least: Floats, most: Floats) -> Range:
    """The boxes that these ranges of ξ stand for, rounded outward."""
    width = hi - lo
    return (
        np.fmax(lo, down(lo + down(width * (1 + least) / 2))),
        np.fmin(hi, up(hi - down(width * (1 - most) / 2))),
    )


def _halves(lo: Floats, hi: Floats, axes: Floats) -> Range:
    cut = np.arange(len(lo))[:, None] == axes
    middle = (lo + hi) / 2
    # The two halves of a box stay side by side, so that a batch is a compact region.
    lows, highs = (lo, np.where(cut, middle, lo)), (np.where(cut, middle, hi), hi)
    return np.stack(lows, -1).reshape(len(lo), -1), np.stack(highs, -1).reshape(len(lo), -1)
