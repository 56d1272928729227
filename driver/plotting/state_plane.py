"""One plane of the state space, with the sets, the runs and the marks that belong in it."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import binary_erosion

from clbf.backends.evidence import EQUILIBRIUM, EXCLUDED, WITNESSED, TreeProof
from clbf.compiler.symbolic.expr import Expr
from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.controller_design import ControllerDesign
from clbf.control.numeric_model import largest
from clbf.control.simulation import Run
from clbf.plotting import style
from clbf.plotting.choose_planes import are_positions
from clbf.plotting.projection import least_behind
from clbf.plotting.scene import Scene, dangers, excess, unwrapped
from clbf.plotting.slices import Plane, leaves
from clbf.plotting.style import BLACK, BLUE, GREEN, ORANGE, PURPLE, RED, SKY, YELLOW, plain, short

_LEAVES = {
    EXCLUDED: ("box: premises fail", "#99999922"),
    WITNESSED: ("box: rows hold", GREEN + "55"),
    EQUILIBRIUM: ("box: local argument", YELLOW + "CC"),
}
_SHARES = (0.08, 0.3, 0.65)
"""Level sets enclose about these shares of C."""
_MAX_STRETCH = 4
"""A view of positions that is longer than this for its width would be a strip at equal scale."""
_MAX_EDGES = 8


class StatePlane:
    """With a single state it is a line, and h and W are drawn above it."""

    def __init__(self, axes: Axes, scene: Scene, plane: Plane) -> None:
        self._axes, self._scene, self._plane = axes, scene, plane
        self._plant, self._model = scene.plant, scene.plant.model
        self._is_line = len(plane.axes) == 1
        self._hidden = [i for i in range(len(self._model.states)) if i not in plane.axes]
        self._projects = scene.projected and bool(self._hidden)
        self._states = plane.grid(301 if len(self._model.states) <= 8 else 151)
        self.legend: dict[str, Any] = {}
        if self._is_line:
            self._states = np.stack([self._states] * 2)
            axes.set_ylim(0, 1.5)
        if scene.design:
            self._certified_set(scene.design)
        self._regions()
        if not self._projects:
            self._premises()
        if scene.proof:
            self._boxes(scene.proof)
        elif scene.design and len(self._model.states) == 2 and not scene.runs.filtered:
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

    def _mesh(self, field: Floats) -> tuple[Floats, Floats]:
        is_fine = field.shape == self._states.shape[:-1]
        return self._coordinates(self._states if is_fine else self._plane.grid(len(field)))

    def _is_shown(self, *terms: Expr) -> bool:
        """Whether they depend on no state that is left out."""
        hidden = [self._model.states[i] for i in self._hidden]
        return all(term.variables.isdisjoint(hidden) for term in terms)

    def _least(self, field: Callable[[Floats], Floats], *terms: Expr) -> Floats:
        """A field that depends on these terms, on the slice or at its least behind each point."""
        if not self._projects or self._is_shown(*terms):
            return field(self._states)
        return least_behind(field, self._plant, self._plane, self._scene.samples)

    def _field(self, term: Expr) -> Floats:
        values = self._plant.function(term)
        return self._least(lambda x: values(x)[..., 0], term)

    def _region(self, field: Floats, label: str, look: Mapping[str, Any]) -> None:
        """Where a field is at most 0."""
        field = np.clip(np.nan_to_num(field, nan=np.inf), -1e30, 1e30)
        if field.min() < 0:
            filled = self._axes.contourf(*self._mesh(field), field, [-2e30, 0], colors="none")
            self._axes.add_patch(PathPatch(filled.get_paths()[0], label=label, **look))
            filled.remove()
            self.legend[label] = Patch(**look)

    def _contours(self, field: Floats, levels: Sequence[float], label: str, **look: Any) -> Any:
        known = np.ma.masked_invalid(field)
        levels = [level for level in levels if known.count() and known.min() < level < known.max()]
        if not levels:
            return None
        self.legend[label] = Line2D([], [], **look)
        plural = {f"{key}s": value for key, value in look.items()}
        return self._axes.contour(*self._mesh(field), known, levels, **plural)

    def _certified_set(self, design: ControllerDesign) -> None:
        plant, model = self._plant, self._model
        assert model.barrier
        # A state that breaks an assumption must not pass for one of C. An equation leaves no area.
        bounds = [c for c in model.assumptions if c.relation != "==" and not self._is_line]
        assumed = [excess(bounds)] if bounds else []
        levels = plant.function(largest([largest(plant.heights) - 1, *assumed]))
        h = 1 + self._least(lambda x: levels(x)[..., 0], model.barrier.value.expr, *assumed)
        self._region(h - 1, "projection of C" if self._projects else "C: h ≤ 1", style.INSIDE)
        if 1 < len(plant.heights) <= _MAX_EDGES and not self._is_line:
            for height in plant.heights:
                if not self._projects or self._is_shown(height):
                    look = {"color": BLUE, "linewidth": 0.8, "linestyle": ":"}
                    self._contours(self._field(height), [1.0], "edge of one barrier", **look)
        if self._is_line:
            w, x = design.feedback.value(self._states), self._coordinates(self._states)[0]
            curves = [("h", h, BLUE, "-"), *[("W", w, ORANGE, "--")] * bool(model.lyapunov)]
            for label, values, color, dashes in curves:
                (self.legend[label],) = self._axes.plot(x[0], values[0], dashes, color=color)
            self._axes.set_ylim(min(0.0, h[np.isfinite(h)].min(initial=0.0)) - 0.05, 1.5)
        elif not (self._projects or self._scene.runs.filtered):
            is_covered = plant.function(plant.assumption)(self._states)[..., 0] <= 0
            self._level_sets(np.where(is_covered, design.feedback.value(self._states), np.inf))

    def _level_sets(self, w: Floats) -> None:
        quantiles = np.quantile(w[w <= 1], _SHARES).tolist() if (w <= 1).any() else []
        levels = sorted({float(f"{level:.2g}") for level in quantiles} - {1.0})
        label = f"level sets of {'W' if self._model.lyapunov else 'h'}"
        if lines := self._contours(w, levels, label, color=BLUE, linewidth=0.7, linestyle="--"):
            self._axes.clabel(lines, fmt="%g", fontsize=7, manual=self._roomy(w, lines.levels))

    def _roomy(self, field: Floats, levels: Sequence[float]) -> list[tuple[float, float]]:
        """For each level, the point of it with the most room. One that has none gets no label."""
        x, y = self._mesh(field)
        rows, columns = np.indices(field.shape) / len(field)
        free = np.minimum(np.minimum(rows, 1 - rows), np.minimum(columns, 1 - columns)) > 0.04
        free &= binary_erosion(field <= 1, iterations=len(field) // 35)
        places = []
        with np.errstate(all="ignore"):
            slope = np.hypot(*np.gradient(field))
            for level in levels:
                costs = np.where(free & (np.abs(field - level) < slope), slope, np.inf)
                if np.isfinite(costs.flat[i := costs.argmin()]):
                    places.append((float(x.flat[i]), float(y.flat[i])))
                    free &= np.hypot(rows - rows.flat[i], columns - columns.flat[i]) > 0.09
        return places

    def _regions(self) -> None:
        """In a projection a point is unsafe, or uncovered, only if all the states behind it are."""
        model = self._model
        if model.assumptions:
            field = self._field(excess(model.assumptions))
            self._region(-field, "an assumption fails", style.UNCOVERED)
        if terms := dangers(model):
            self._region(-self._field(largest(terms)), "unsafe", style.UNSAFE)
        prefix = "projection of the " * self._projects
        for region in model.initial:
            field = self._field(excess(region.comparisons))
            if not (self._projects and (field <= 0).all()):
                self._region(field, f"{prefix}initial set", style.INITIAL)
        if model.target:
            self._region(self._field(model.target.term.expr), f"{prefix}target", style.TARGET)

    def _premises(self) -> None:
        for claim, color in zip(self._model.claims, cycle((PURPLE, GREEN, ORANGE, SKY))):
            for premise in claim.premises:
                field, label = self._field(premise.term.expr), f"premises of {short(claim.name)}"
                self._contours(field, [0.0], label, color=color, linewidth=1.5, linestyle="-.")

    def _boxes(self, proof: TreeProof) -> None:
        found = list(leaves(proof, self._plant.equilibrium, self._plane))
        axes = self._axes
        transform = axes.get_xaxis_transform() if self._is_line else axes.transData
        for kind, (label, color) in _LEAVES.items():
            if polygons := [polygon for own, polygon in found if own == kind]:
                look: dict[str, Any] = {"facecolor": color, "edgecolor": "#444", "linewidth": 0.3}
                boxes = PolyCollection(polygons, transform=transform, **look)
                axes.add_collection(boxes, autolim=False)
                self.legend[label] = Patch(**look)

    def _flow(self, design: ControllerDesign) -> None:
        states = self._plane.grid(33)
        inside, flow = self._plant.contains(states), np.full(states.shape, np.nan)
        with np.errstate(all="ignore"):
            inputs = design.feedback.control(states[inside])
            flow[inside] = self._plant.velocity(states[inside], inputs)
        if (np.abs(flow) > 0).any():
            x, y = self._coordinates(states)
            u, v = map(np.ma.masked_invalid, self._coordinates(flow))
            self._axes.streamplot(
                x[0], y[:, 0], u, v, color="#A9B4BC", density=0.8, linewidth=0.5, arrowsize=0.7
            )
            calm = ", undisturbed" * bool(self._model.disturbances.names)
            label = f"{'closed-loop ' * bool(self._model.inputs)}flow{calm}"
            self.legend[label] = Line2D([], [], color="#A9B4BC", linewidth=0.8)

    def _belongs(self, states: Floats) -> bool:
        """A slice has only what lies in it."""
        offsets = np.abs(states - self._plane.through) / (self._plant.upper - self._plant.lower)
        return self._projects or bool((offsets[..., self._hidden] <= 1e-6).all())

    def _path(self, states: Floats, **look: Any) -> Line2D:
        columns = unwrapped(self._plant, states, *self._coordinates(states))
        return self._axes.plot(*columns, **look)[0]

    def _runs(self) -> None:
        runs = self._scene.runs
        for states in filter(self._belongs, runs.unfiltered):
            self.legend["without the filter"] = self._path(states, zorder=2.5, **style.UNFILTERED)
        for run, color in zip(runs.done, cycle(style.RUN_COLOURS)):
            if self._belongs(run.states):
                start = {"marker": "o", "markevery": [0], "markersize": 4, "markerfacecolor": "w"}
                line = self._path(run.states, color=color, linewidth=1.2, zorder=3, **start)
                self.legend.setdefault(f"{'projected ' * self._projects}runs, from ○", line)
                if runs.filtered:
                    end = self._coordinates(run.states[-1])
                    self._axes.plot(*end, ".", color=color, markersize=8, zorder=3.5)
                self._events(run)

    def _events(self, run: Run) -> None:
        events = [
            (run.breach, "a run turns unsafe", "x", RED),
            (run.failed_assumption, "a run leaves an assumption", "s", style.GREY),
        ]
        for event, label, shape, color in events:
            if event:
                state = np.array([np.interp(event.time, run.time, x) for x in run.states.T])
                (self.legend[label],) = self._axes.plot(
                    *self._coordinates(state), shape, color=color, markersize=5, zorder=4
                )

    def _marks(self) -> None:
        if self._model.lyapunov and not self._model.target:
            self._mark("equilibrium", self._plant.equilibrium, "*", YELLOW, 11)
        # Each is smaller than the last, as several often fall on one spot.
        looks = cycle([("X", RED, 14), ("P", ORANGE, 11), ("D", PURPLE, 5), ("^", SKY, 5)])
        for (name, state), look in zip(self._scene.counterexamples.items(), looks, strict=False):
            self._mark(f"counterexample to {short(name)}", state, *look)

    def _mark(self, label: str, state: Floats, shape: str, color: str, size: int) -> None:
        if self._belongs(state):
            (self.legend[label],) = self._axes.plot(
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
        sides: list[Any] = [
            (axes.xaxis, axes.set_xlim, axes.axvline),
            (axes.yaxis, axes.set_ylim, axes.axhline),
        ]
        for i, lo, hi, (axis, set_limits, rule) in zip(
            plane.axes, plane.lower, plane.upper, sides, strict=False
        ):
            margin = 0.0
            if names[i] in self._model.assumed:
                margin = 0.04 * (hi - lo)
                for end in {lo, hi} & {self._plant.lower[i], self._plant.upper[i]}:
                    self.legend["end of an assumed range"] = rule(end, **style.ASSUMED_EDGE)
            set_limits(lo - margin, hi + margin)
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
            plain(
                axis.set_label_text(short(names[i]) + " (periodic)" * (i in self._plant.periodic))
            )
        axes.ticklabel_format(scilimits=(-3, 4))
        if self._is_line and self._scene.design:
            axes.set_ylabel("h, W" if self._model.lyapunov else "h")
        elif self._is_line:
            axes.set_yticks([])
        elif are_positions(self._model, *plane.axes):
            spans = plane.upper - plane.lower
            if spans.max() <= _MAX_STRETCH * spans.min():
                axes.set_aspect("equal")
        if self._hidden:
            fixed = ", ".join(f"{names[i]} = {plane.through[i] + 0.0:.3g}" for i in self._hidden)
            title = "projection" if self._projects else short(f"slice at {fixed}", 48)
            plain(axes.set_title(title, fontsize=9))
