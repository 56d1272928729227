"""The figure of a spec: its sets and runs in planes of the state space, and the runs over time."""

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.text import Text

from clbf.backends.evidence import EQUILIBRIUM, EXCLUDED, WITNESSED, TreeProof
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats
from clbf.control.controller_design import ControllerDesign
from clbf.control.numeric_model import NumericModel
from clbf.control.runtime.feedback import evaluate
from clbf.control.simulation import SETTLED, Run
from clbf.grammar.diagnostics import printable
from clbf.plotting.slices import Plane, leaves

# Okabe and Ito's palette. Things that share a panel also differ in line style, hatch or marker.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW, BLACK = PALETTE = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000",
)  # fmt: skip
_UNSAFE = {"facecolor": RED + "30", "edgecolor": RED + "90", "hatch": "//", "linewidth": 0.8}
_INSIDE = {"facecolor": "#E3F1FA", "edgecolor": BLUE, "linewidth": 1.8}
_LEAVES = {
    EXCLUDED: ("box: premises fail", "#99999922"),
    WITNESSED: ("box: rows hold", GREEN + "55"),
    EQUILIBRIUM: ("box: local argument", YELLOW + "CC"),
}
_SHARES = (0.06, 0.22, 0.45, 0.68, 0.86)
"""Level sets enclose about these shares of C."""
_VISIBLE = 1e-4


class Picture(Figure):
    """A Matplotlib figure that a notebook shows without pyplot."""

    def render(self, kind: str) -> bytes:
        """As `png`, `svg` or `pdf`. The same figure gives the same bytes."""
        file = io.BytesIO()
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
        with warnings.catch_warnings(), matplotlib.rc_context({"svg.hashsalt": "clbf"}):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(file, format=kind, dpi=130, metadata=undated)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.render("png")


@dataclass(frozen=True, eq=False)
class Scene:
    title: str
    plant: NumericModel
    design: ControllerDesign | None
    """None for a spec without a barrier."""
    planes: Sequence[Plane]
    runs: Sequence[Run]
    counterexamples: Mapping[str, Floats]
    """By obligation."""
    proof: TreeProof | None
    flow: bool
    """Whether to show the flow under the feedback."""


def draw(scene: Scene) -> Picture:
    beside = bool(scene.runs) and len(scene.planes) == 1
    width = 11.0 if scene.runs else 7.0
    rows = -(-len(scene.planes) // 3)
    height = 6.0 if len(scene.planes) == 1 else 4.3 * rows + 0.9 + 2.8 * bool(scene.runs)
    figure = Picture(
        figsize=(width if len(scene.planes) == 1 else 13, height), layout="constrained"
    )
    space: Any = figure
    if scene.runs:
        if beside:
            grid = figure.add_gridspec(1, 2, width_ratios=[1.25, 1])
        else:
            grid = figure.add_gridspec(2, 1, height_ratios=[4.3 * rows + 0.6, 2.8])
        space, time = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
        _over_time(time, scene, beside)
    legend: dict[str, Any] = {}
    for i, plane in enumerate(scene.planes, 1):
        panel = _Panel(space.add_subplot(rows, min(len(scene.planes), 3), i), scene, plane)
        legend |= panel.legend
    if legend:
        letters = 66 if len(scene.planes) == 1 else 180
        columns = max(letters // max(20, *map(len, legend)), 1)
        _legend(space, legend, loc="outside lower center", ncols=columns, frameon=False)
    _plain(figure.suptitle(printable(scene.title)))
    return figure


def _plain(text: Text) -> None:
    """A spec's text is neither mathtext nor TeX."""
    text.set_parse_math(False)
    text.set_usetex(False)


def _legend(owner: Any, entries: Mapping[str, Any], **options: Any) -> None:
    # Matplotlib leaves out a label that starts with an underscore, as a name may.
    labels = [f" {label}" if label.startswith("_") else label for label in entries]
    for text in owner.legend(list(entries.values()), labels, fontsize=9, **options).get_texts():
        _plain(text)


class _Panel:
    """One plane. With a single state it is a line, and h and W are drawn above it."""

    def __init__(self, axes: Axes, scene: Scene, plane: Plane) -> None:
        self._axes, self._scene, self._plane = axes, scene, plane
        self._model = model = scene.plant.model
        self._is_line = len(plane.axes) == 1
        self._states = plane.grid(401 if len(model.states) <= 8 else 201)
        self._projected = " (projected)" * (len(model.states) > len(plane.axes))
        self.legend: dict[str, Any] = {}
        if self._is_line:
            self._states = np.stack([self._states] * 2)
            axes.set_ylim(0, 1.5)
        self._x, self._y = self._coordinates(self._states)
        if scene.design:
            self._sets(scene.design)
        self._unsafe()
        self._premises()
        if scene.proof:
            self._boxes(scene.proof)
        elif scene.flow and scene.design and len(model.states) == 2:
            self._flow(scene.design)
        if not self._is_line:
            self._runs()
        self._marks()
        self._frame()

    def _coordinates(self, states: Floats) -> tuple[Floats, Floats]:
        x = states[..., self._plane.axes[0]]
        if not self._is_line:
            return x, states[..., self._plane.axes[1]]
        return x, np.zeros_like(x) + (np.array([[-1e3], [1e3]]) if x.ndim == 2 else 0.0)

    def _on_grid(self, expressions: Sequence[Any]) -> Floats:
        values: Floats = evaluate(Evaluator(expressions, self._model.states), self._states)
        return np.moveaxis(values, -1, 0)

    def _region(self, field: Floats, label: str, style: Mapping[str, Any]) -> None:
        """Where a field is at most 0."""
        field = np.clip(np.nan_to_num(field, nan=np.inf), -1e30, 1e30)
        if field.min() < 0:
            filled = self._axes.contourf(self._x, self._y, field, [-2e30, 0], colors="none")
            self._axes.add_patch(PathPatch(filled.get_paths()[0], **style))
            filled.remove()
            self.legend[label] = Patch(**style)

    def _contours(self, field: Floats, levels: Sequence[float], label: str, **style: Any) -> Any:
        known = np.ma.masked_invalid(field)
        levels = [level for level in levels if known.count() and known.min() < level < known.max()]
        if not levels:
            return None
        self.legend[label] = Line2D([], [], **style)
        plural = {f"{key}s": value for key, value in style.items()}
        return self._axes.contour(self._x, self._y, known, levels, **plural)

    def _unsafe(self) -> None:
        if self._model.safe:
            worst = np.fmax.reduce(self._on_grid([safe.term.expr for safe in self._model.safe]))
            self._region(-worst, "unsafe", _UNSAFE)

    def _sets(self, design: ControllerDesign) -> None:
        h, w = design.feedback.barrier(self._states), design.feedback.value(self._states)
        self._region(h - 1, "C: h ≤ 1", _INSIDE)
        if self._is_line:
            curves = [("h", h, BLUE, "-"), *[("W", w, ORANGE, "--")] * bool(self._model.lyapunov)]
            for label, values, color, dashes in curves:
                (self.legend[label],) = self._axes.plot(self._x[0], values[0], dashes, color=color)
            self._axes.set_ylim(min(0.0, h[np.isfinite(h)].min(initial=0.0)) - 0.05, 1.5)
            return
        quantiles = np.quantile(w[w <= 1], _SHARES).tolist() if (w <= 1).any() else []
        levels = sorted({float(f"{level:.2g}") for level in quantiles} - {1.0})
        label = f"level sets of {'W' if self._model.lyapunov else 'h'}"
        if lines := self._contours(w, levels, label, color=BLUE, linewidth=0.7, linestyle="--"):
            self._axes.clabel(lines, fmt="%g", fontsize=7, manual=self._roomy(w, lines.levels))

    def _roomy(self, field: Floats, levels: Sequence[float]) -> list[tuple[float, float]]:
        """For each level, the point of it at which the level sets lie farthest apart."""
        with np.errstate(all="ignore"):
            slope = np.hypot(*np.gradient(field))
            costs = [np.where(np.abs(field - level) < slope, slope, np.inf) for level in levels]
        return [(self._x.flat[cost.argmin()], self._y.flat[cost.argmin()]) for cost in costs]

    def _premises(self) -> None:
        for claim, color in zip(self._model.claims, cycle((PURPLE, GREEN, ORANGE, SKY))):
            for field in self._on_grid([premise.term.expr for premise in claim.premises]):
                label = f"premises of {claim.name}"
                self._contours(field, [0.0], label, color=color, linewidth=1.5, linestyle="-.")

    def _boxes(self, proof: TreeProof) -> None:
        found = list(leaves(proof, self._scene.plant.equilibrium, self._plane))
        axes = self._axes
        transform = axes.get_xaxis_transform() if self._is_line else axes.transData
        for kind, (label, color) in _LEAVES.items():
            if polygons := [polygon for own, polygon in found if own == kind]:
                style: dict[str, Any] = {"facecolor": color, "edgecolor": "#444", "linewidth": 0.3}
                boxes = PolyCollection(polygons, transform=transform, **style)
                axes.add_collection(boxes, autolim=False)
                self.legend[label] = Patch(**style)

    def _flow(self, design: ControllerDesign) -> None:
        states = self._plane.grid(45)
        with np.errstate(all="ignore"):
            flow = design.plant.velocity(states, design.feedback.control(states))
        flow[~design.plant.contains(states)] = np.nan
        if (np.abs(flow) > 0).any():
            x, y = self._coordinates(states)
            u, v = map(np.ma.masked_invalid, self._coordinates(flow))
            self._axes.streamplot(
                x[0], y[:, 0], u, v, color="#A9B4BC", density=0.9, linewidth=0.5, arrowsize=0.7
            )
            self.legend["closed-loop flow"] = Line2D([], [], color="#A9B4BC", linewidth=0.8)

    def _runs(self) -> None:
        for run in self._scene.runs:
            shown = run.states[:, self._plane.axes]
            inside = ((self._plane.lower <= shown) & (shown <= self._plane.upper)).all()
            (self.legend[f"runs{self._projected}, from ○"],) = self._axes.plot(
                *self._coordinates(run.states),
                color="#222222",
                linewidth=0.9,
                marker="o",
                markevery=[0],
                markersize=4,
                markerfacecolor="white",
                zorder=3,
                clip_on=not inside,
            )

    def _marks(self) -> None:
        if self._model.lyapunov:
            self._mark("equilibrium", self._scene.plant.equilibrium, "*", YELLOW, 11)
        # Each is smaller than the last, as several often fall on one spot.
        styles = cycle([("X", RED, 14), ("P", ORANGE, 11), ("D", PURPLE, 5), ("^", SKY, 5)])
        for (name, state), style in zip(self._scene.counterexamples.items(), styles, strict=False):
            self._mark(f"counterexample to {name}", state, *style)

    def _mark(self, label: str, state: Floats, shape: str, color: str, size: int) -> None:
        on_plane = not np.delete(state - self._plane.through, self._plane.axes).any()
        (self.legend[label + ("" if on_plane else self._projected)],) = self._axes.plot(
            *self._coordinates(state),
            shape,
            color=color,
            markeredgecolor=BLACK,
            markeredgewidth=0.7,
            markersize=size,
            zorder=5,
            clip_on=False,
        )

    def _frame(self) -> None:
        axes, plane, names = self._axes, self._plane, self._model.states
        axes.set_xlim(plane.lower[0], plane.upper[0])
        _plain(axes.set_xlabel(names[plane.axes[0]]))
        if not self._is_line:
            axes.set_ylim(plane.lower[1], plane.upper[1])
            _plain(axes.set_ylabel(names[plane.axes[1]]))
        elif self._scene.design:
            axes.set_ylabel("h, W" if self._model.lyapunov else "h")
        else:
            axes.set_yticks([])
        others = [i for i in range(len(names)) if i not in plane.axes]
        if others:
            fixed = [f"{names[i]} = {plane.through[i]:.3g}" for i in others[:4]]
            _plain(axes.set_title(f"at {', '.join(fixed)}{', …' * (len(others) > 4)}", fontsize=9))


def _over_time(figure: Any, scene: Scene, stacked: bool) -> None:
    model, runs, inputs = scene.plant.model, scene.runs, scene.plant.inputs
    levels = ["h", "W"] if model.lyapunov else ["h"]
    panels = [
        ("states", model.states, [run.states for run in runs], []),
        ("inputs", model.inputs, [run.inputs for run in runs], [*inputs.lower, *inputs.upper]),
        (", ".join(levels), levels, [np.column_stack([r.barrier, r.value]) for r in runs], [1.0]),
    ]
    panels = [panel for panel in panels if panel[1]]
    shape = (len(panels), 1) if stacked else (1, len(panels))
    for axes, (label, names, tables, bounds) in zip(
        figure.subplots(*shape, sharex=True), panels, strict=True
    ):
        legend: dict[str, Any] = {}
        styles = zip(cycle(PALETTE[:6]), cycle(("-", "--", "-.", ":", (0, (5, 1)))))
        for column, (name, (color, dashes)) in enumerate(zip(names, styles, strict=False)):
            for run, table in zip(runs, tables, strict=True):
                (legend[name],) = axes.plot(
                    run.time, table[:, column], color=color, linestyle=dashes, linewidth=0.9
                )
        for bound in sorted(set(filter(np.isfinite, bounds))):
            legend["limit "] = axes.axhline(bound, color=BLACK, linestyle=":", linewidth=1)
        shown = dict(list(legend.items())[:12])
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        _legend(axes, shown, ncols=min(len(shown), 4), frameon=False, **above)
        axes.set_ylabel(label)
        if axes.get_subplotspec().is_last_row():
            axes.set_xlabel("time")
    end = max(map(_visible_time, runs)) or 1.0
    axes.set_xlim(-0.02 * end, end)


def _visible_time(run: Run) -> float:
    """A run that has no set duration is shown until W is all but at its final value."""
    arrived = run.ending == "converged" and (run.value[:-1] > SETTLED).all()
    if not (arrived or run.ending == "stalled") or not np.isfinite(run.value).all():
        return float(run.time[-1])
    gaps = np.abs(run.value - run.value[-1])
    return float(run.time[np.flatnonzero(gaps > _VISIBLE * gaps.max()).max(initial=-1) + 1])
