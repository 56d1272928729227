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


def outline(model: Model) -> tuple[Floats, Floats]:
    """Axes, and points that show the extent of the spec's own C; failing that, of the domain."""
    assert model.barrier
    x = cloud(model, 2**14, np.random.default_rng(0))
    inside = x[:, Evaluator([model.barrier.value.expr], model.states)(x)[0] <= 1]
    return np.eye(len(x)), inside if inside.shape[1] > len(x) else x


def stated(model: Model) -> list[Constraint]:
    """The `safe` and `cut` lines."""
    comparisons = (*model.safe, *model.cuts)
    return [
        Constraint(c.term.expr, f"`{c.label}`", _words(model, c, comparisons)) for c in comparisons
    ]


def faces(model: Model, names: Sequence[str]) -> list[Constraint]:
    """The ends of the ranges of these states."""
    return [
        Constraint(face, f"the {end} end of `{interval}`")
        for interval in model.domain
        if interval.name in names
        for face, end in zip(interval.constraints, ("upper", "lower"), strict=True)
    ]


def walled(model: Model) -> list[str]:
    """The states whose range C must keep clear of."""
    return [interval.name for interval in model.walls]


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


def initial_points(model: Model, random: np.random.Generator) -> Floats:
    """Points of the initial set, most of them on its boundary: (states, points)."""
    found = [np.zeros((len(model.states), 0))]
    ends = [face.expr for face in faces(model, model.states)]
    for region in model.initial:
        terms = [*inequalities(region), *ends, *assumptions(model)]
        x = cloud(model, 2**10, random)
        widths = np.ptp(x, axis=1)[:, None]
        # Points from far off gather at the corners. Between them lie the faces and the interior.
        x = _projected(model, terms, x + 0.3 * (x - x.mean(1, keepdims=True)), widths)
        if x.size:
            pairs = x[:, random.integers(x.shape[1], size=(2, 2**10))]
            between = pairs[:, 0] + random.random(2**10) * (pairs[:, 1] - pairs[:, 0])
            x = np.c_[x, _projected(model, terms, between, widths)]
            found.append(x[:, np.unique(np.round(x / widths * 500), axis=1, return_index=True)[1]])
    return np.hstack(found)


def _projected(model: Model, terms: Sequence[Expr], x: Floats, widths: Floats) -> Floats:
    """Those of the points that Newton steps on the most broken term bring into the region."""
    jets = Evaluator([e for t in terms for e in (t, *gradient(t, model.states))], model.states)
    every = np.arange(x.shape[1])
    for _ in range(20 + 2 * len(terms)):
        values = jets(x).reshape(len(terms), 1 + len(x), -1)
        lengths = np.linalg.norm(values[:, 1:] * widths, axis=1) + 1e-300
        worst = (values[:, 0] / lengths).argmax(0)
        distance = (values[:, 0] / lengths)[worst, every]
        normal = values[worst, 1:, every].T * widths / lengths[worst, every]
        x = x - widths * normal * distance.clip(0, 0.5)
    return x[:, distance < 1e-7]


def _avoidance(model: Model, region: Region, points: Floats) -> Constraint:
    """The largest of the region's terms must be positive. It is above their log-mean-exp."""
    label = f"the outside of `{region.label}`"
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
