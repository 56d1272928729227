"""What bounds C, whatever the dynamics are: each wall, and the regions of the spec."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from clbf.compiler.frontend.model import Comparison, Model, Region
from clbf.compiler.symbolic.calculus import gradient
from clbf.compiler.symbolic.expr import Expr, call, const, total
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.grammar.diagnostics import Span, error
from clbf.synthesis.spec_writer import SpecWriter, is_writable, short

_SHARPNESS = 5.0
"""The smooth stand-in for an unsafe region is larger by the region's depth over this."""


@dataclass(frozen=True)
class Constraint:
    """It holds where the expression is at most 0."""

    expr: Expr
    label: str
    words: str = ""
    """The expression in the user's own words, where they can be had."""

    def text(self, writer: SpecWriter) -> str:
        return self.words or writer.spelled(self.expr)


def cloud(model: Model, count: int, random: np.random.Generator) -> Floats:
    """Scrambled Sobol points of the domain: (states, count)."""
    lo, hi = (floats([getattr(x, end) for x in model.domain])[:, None] for end in ("lo", "hi"))
    points: Floats = lo + (hi - lo) * qmc.Sobol(len(lo), seed=random).random(count).T
    return points


def stated(model: Model) -> list[Constraint]:
    """The `safe` and `cut` lines."""
    comparisons = (*model.safe, *model.cuts)
    return [Constraint(c.term.expr, c.label, _words(model, c, comparisons)) for c in comparisons]


def faces(model: Model, names: Sequence[str]) -> list[Constraint]:
    """The ends of the ranges of these states."""
    return [
        Constraint(face, f"the {end} end of {interval}")
        for interval in model.domain
        if interval.name in names
        for face, end in zip(interval.constraints, ("upper", "lower"), strict=True)
    ]


def walled(model: Model) -> list[str]:
    """The states whose range C must keep clear of."""
    return [x for x in model.states if x not in model.assumed | model.periodic]


def avoidances(model: Model) -> list[Constraint]:
    """For each `unsafe` line, a smooth constraint that keeps out of it."""
    points = cloud(model, 2**12, np.random.default_rng(0))
    return [_avoidance(model, region, points) for region in model.unsafe]


def assumptions(model: Model) -> list[Expr]:
    """Each is at most 0 where the guarantee holds. To leave an equality out only asks for more."""
    ends = (face.expr for face in faces(model, sorted(model.assumed)))
    return [*ends, *(c.term.expr for c in model.assumptions if c.relation != "==")]


def inequalities(region: Region) -> list[Expr]:
    """The region's closure is where each is at most 0."""
    terms = [(c.term.expr, c.relation) for c in region.comparisons]
    return [term for term, _ in terms] + [-term for term, relation in terms if relation == "=="]


def _avoidance(model: Model, region: Region, points: Floats) -> Constraint:
    """The largest of the region's terms must be positive. It is above their log-mean-exp."""
    label = f"unsafe {region.label}"
    if len(terms := inequalities(region)) == 1:
        words = _words(model, region.comparisons[0], region.comparisons, negated=True)
        return Constraint(-terms[0], label, words)
    _require_writable(terms, region.span)
    widths = np.ptp(points, axis=1)[:, None]
    slopes = [Evaluator(gradient(term, model.states), model.states)(points) for term in terms]
    units = [float(np.nanmedian(np.linalg.norm(widths * s, axis=0))) or 1.0 for s in slopes]
    levels = Evaluator(terms, model.states)(points) / np.array(units)[:, None]
    depth = float(np.clip(-np.nanmin(levels.max(0)), 0.03, 0.1))
    sharpness = _SHARPNESS * math.log(len(terms)) / depth
    pairs = zip(terms, units, strict=True)
    powers = (call("exp", const(short(sharpness / unit)) * term) for term, unit in pairs)
    return Constraint(-call("log", total(powers) / len(terms)), label)


def _require_writable(terms: Sequence[Expr], span: Span) -> None:
    if not all(map(is_writable, terms)):
        hint = "write the condition without `if`, `sign`, `atan2` or a network"
        raise error(span, "`synthesize` cannot make a barrier of this condition", hint)


def _words(
    model: Model, comparison: Comparison, among: Sequence[Comparison], negated: bool = False
) -> str:
    """The difference of the two sides, if they are numbers that stand in the text as such."""
    statements = model.spec.of_kind("safe", "cut", "unsafe")
    links = [
        (left, relation, right)
        for statement in statements
        for left, relation, right in statement.children[0].links()
        if left.span.to(right.span) == comparison.span
    ]
    if len(links) != 1 or sum(other.span == comparison.span for other in among) != 1:
        _require_writable([comparison.term.expr], comparison.span)
        return ""
    left, relation, right = links[0]
    if (">" in relation) != negated:
        left, right = right, left
    if right.span.text == "0":
        return left.span.text
    taken = f"({right.span.text})" if right.kind == "sum" else right.span.text
    return f"-{taken}" if left.span.text == "0" else f"{left.span.text} - {taken}"
