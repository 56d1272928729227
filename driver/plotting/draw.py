"""The layout of a figure: planes of the state space, the runs over time, and one legend."""

import io
import math
import warnings
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from clbf.plotting.scene import Scene
from clbf.plotting.state_plane import StatePlane
from clbf.plotting.style import add_legend, plain, short
from clbf.plotting.time_series import Series, draw_series, omissions, series_of

_WIDE, _STACK = 13.0, 6
"""The width of a figure with several planes, and the most series that stand in one column."""


class Picture(Figure):
    """A Matplotlib figure that a notebook shows without pyplot."""

    def render(self, kind: str) -> bytes:
        """As `png`, `svg` or `pdf`. The same figure gives the same bytes."""
        file = io.BytesIO()
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
        with warnings.catch_warnings(), matplotlib.rc_context({"svg.hashsalt": "clbf"}):
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            self.savefig(file, format=kind, dpi=120, metadata=undated)
        return file.getvalue()

    def _repr_png_(self) -> bytes:
        return self.render("png")


def draw(scene: Scene) -> Picture:
    series, count = series_of(scene), len(scene.planes)
    across = min(count, 4)
    down = math.ceil(count / across)
    if count == 1:
        columns = math.ceil(len(series) / _STACK)
        size = 7.0 + (0, 4.0, 6.0)[min(columns, 2)], 6.4
        figure = Picture(figsize=size, layout="constrained")
        grid = figure.add_gridspec(1, 2, width_ratios=[6, size[0] - 6.2]) if series else None
    else:
        columns = min(range(3, 5), key=lambda n: (math.ceil(len(series) / n), n))
        heights = [min(_WIDE / across, 4.2) * down, 1.55 * math.ceil(len(series) / columns) + 0.4]
        size = _WIDE, heights[0] + heights[1] * bool(series) + 1.1
        figure = Picture(figsize=size, layout="constrained")
        grid = figure.add_gridspec(2, 1, height_ratios=heights) if series else None
    space: Any = figure.add_subfigure(grid[0]) if grid else figure
    legend: dict[str, Any] = {}
    for i, plane in enumerate(scene.planes, 1):
        legend |= StatePlane(space.add_subplot(down, across, i), scene, plane).legend
    if grid:
        legend |= _over_time(figure.add_subfigure(grid[1]), scene, series, columns)
    if legend:
        fitting = int(size[0] * 13 // (8 + max(map(len, legend))))
        rows = math.ceil(len(legend) / max(fitting, 1))
        options = {"loc": "outside lower center", "ncols": math.ceil(len(legend) / rows)}
        add_legend(figure, legend, frameon=False, **options)
    plain(figure.suptitle(short(scene.title, int(size[0] * 10))))
    return figure


def _over_time(figure: Any, scene: Scene, series: list[Series], columns: int) -> dict[str, Any]:
    rows, legend = math.ceil(len(series) / columns), dict[str, Any]()
    for i, one in enumerate(series):
        axes = figure.add_subplot(rows, columns, i + 1)
        legend |= draw_series(axes, scene, one)
        if i >= (rows - 1) * columns:
            axes.set_xlabel("time" if axes.get_xscale() == "linear" else "time (log scale)")
        elif columns == 1:
            axes.tick_params(labelbottom=False)
            axes.xaxis.get_offset_text().set_visible(False)
    figure.align_ylabels()
    if caption := (scene.runs.caption + omissions(scene)).removeprefix("; "):
        figure.suptitle(caption.replace(", ", "\n", columns == 1), fontsize=9)
    return legend
