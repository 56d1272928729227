"""What figures show, read back from their artists, and the notebook's views."""

import dataclasses
from xml.etree import ElementTree

import numpy as np
import pytest
from control_cases import EXAMPLES, SPECS, controller, result
from matplotlib.collections import PolyCollection
from matplotlib.text import Text

import clbf
from clbf.backends.evidence import EXCLUDED, WITNESSED, TreeProof
from clbf.plotting.runs import MAX_STEPS, RUNS, simulate
from clbf.plotting.slices import Plane, leaves


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def planes(figure):
    return [(axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) for axes in figure.axes]


def region(axes, label):
    (patch,) = (patch for patch in axes.patches if patch.get_label() == label)
    return patch.get_path()


def panel(figure, x, y):
    """`x` is None for time."""
    labels = ("", "time") if x is None else (x,)
    (axes,) = (a for a in figure.axes if a.get_xlabel() in labels and a.get_ylabel() == y)
    return axes


def run_lines(axes):
    return [line for line in axes.lines if line.get_marker() == "o"]


def area(polygon):
    x, y = np.transpose(polygon)
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_the_toy_has_all_of_the_papers_figures():
    run = controller("toy").simulate([2, 3])
    figure = result("toy").plot(runs=[run])
    assert texts(figure) >= {
        *("unsafe", "C: h ≤ 1", "level sets of W", "closed-loop flow", "equilibrium"),
        *("x1", "x2", "u", "h", "W", "time", "toy.clbf: verified"),
    }
    plane = next(axes for axes in figure.axes if axes.get_xlabel() == "x1")
    assert area(region(plane, "C: h ≤ 1").vertices) == pytest.approx(31.08, abs=0.05)
    assert area(region(plane, "unsafe").vertices) == pytest.approx(14 * np.pi - 31.42, abs=0.05)
    assert any(np.array_equal(line.get_xydata(), run.states) for line in plane.lines)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_slice_says_where_it_is():
    assert planes(result("converter").plot(runs=[], view="slice")) == [
        ("x1", "x2", "slice at x3 = 0"),
        ("x1", "x3", "slice at x2 = 0"),
        ("x2", "x3", "slice at x1 = 0"),
    ]
    figure = result("converter").plot(planes=[("x3", "x1")], at={"x2": 0.9}, runs=[])
    assert planes(figure) == [("x3", "x1", "slice at x2 = 0.9")]
    x3, x1 = figure.axes[0].patches[0].get_path().vertices.T
    rim = np.column_stack([x1, np.full_like(x1, 0.9), x3])
    assert controller("converter").barrier(rim) == pytest.approx(1, abs=1e-3)


def test_a_slice_has_only_the_runs_that_lie_in_it():
    text = "state a, b, c in [-2, 2]\na' = -a\nb' = -b\nc' = -c\nbarrier a^2 + b^2 + c^2 <= 1"
    verified = clbf.verify(clbf.loads(text))
    runs = [verified.controller().simulate([0.5, 0.5, c], duration=1) for c in (0, 0.5)]
    for view, count in ("slice", 1), ("projection", 2):
        figure = verified.plot(planes=[("a", "b")], at=None if count == 2 else {"c": 0}, runs=runs)
        assert len(run_lines(panel(figure, "a", "b"))) == count
        assert panel(figure, "a", "b").get_title().startswith(view)


def test_the_projection_of_an_ellipsoid_is_the_right_ellipse_and_holds_the_runs():
    figure = result("cartpole").plot(planes=[("p", "theta")])
    plane, barrier = panel(figure, "p", "theta"), controller("cartpole").barrier
    outline, unit = region(plane, "projection of C"), np.eye(4)
    # h - h(0) is a quadratic form, whose matrix its values give.
    form = (barrier(unit[:, None] + unit) - barrier(unit[:, None] - unit)) / 4
    shape = np.linalg.inv(form / (1 - barrier(np.zeros(4))))[:2, :2]
    assert area(outline.vertices) == pytest.approx(np.pi * np.linalg.det(shape) ** 0.5, rel=0.01)
    assert len(run_lines(plane)) == RUNS
    for line in run_lines(plane):
        assert outline.contains_points(0.99 * line.get_xydata()).all()


def test_the_projection_of_a_curved_set_is_found():
    """Behind each point of the unit disc lies a thin piece of the set, on a saddle."""
    text = "state a, b, c in [-2, 2]\na' = 0\nb' = 0\nc' = 0\n"
    text += "barrier a^2 + b^2 + 100*(c - a*b - sin(3*a))^2 <= 1"
    figure = clbf.verify(clbf.loads(text), only="defined").plot(planes=[("a", "b")], runs=[])
    assert area(region(figure.axes[0], "projection of C").vertices) == pytest.approx(
        np.pi, rel=0.01
    )


def test_each_signal_has_an_axis_with_its_own_limits():
    figure = result("pendulum").plot()
    assert panel(figure, None, "torque").get_ylim() == pytest.approx((-0.57, 0.57))
    assert 2 < panel(figure, None, "theta").get_ylim()[0] < np.pi
    assert panel(figure, None, "omega").get_ylim()[0] < -2


def test_a_run_that_gets_nowhere_is_ended_in_the_plants_own_time():
    text = "state x in [-3, 3]\nstate v in [-4, 4]\ninput a in [-1, 1]\nx' = v\nv' = a - v/10\n"
    refuted = clbf.verify(clbf.loads(text + "safe x <= 1\nbarrier softmax(4)\nlyapunov x^2 + v^2"))
    axes = panel(refuted.plot(), None, "x")
    assert 0.5 < axes.get_xlim()[1] < 100
    assert max(len(line.get_xdata()) for line in axes.lines) <= MAX_STEPS


def test_hostile_runs_reach_the_edge_of_c_and_leave_it_without_the_filter():
    safe = controller("barrier_only")
    runs = simulate(safe, [np.array([0.0, 0.2]), np.array([0.1, -0.3])], "worst")
    for run, alone in zip(runs.done, runs.unfiltered, strict=True):
        assert 0.99 < run.barrier.max() <= 1 + 1e-8
        assert safe.barrier(alone).max() > 1.5
    assert texts(result("barrier_only").plot()) >= {"without the filter", runs.caption}


def test_assumptions_and_the_initial_and_unsafe_sets_are_drawn():
    text = """
        state x, y in [-2, 2] assumed
        x' = 1
        y' = -y
        assume x <= 1
        initial -1 <= x <= 0 and -0.5 <= y <= 0.5
        unsafe y >= 1.5 and x <= 0
        barrier -1 <= y <= 1
    """
    figure = clbf.verify(clbf.loads(text)).plot()
    plane = panel(figure, "x", "y")
    areas = {"initial set": 1, "unsafe": 1, "an assumption fails": 4, "C: h ≤ 1": 6}
    drawn = {label: area(region(plane, label).vertices) for label in areas}
    assert drawn == pytest.approx(areas, rel=0.02)
    assert plane.get_aspect() == 1
    for line in run_lines(plane):
        assert region(plane, "initial set").contains_point(line.get_xydata()[0])
    marks = [line.get_xdata()[0] for line in plane.lines if line.get_marker() == "s"]
    assert marks == pytest.approx([1] * RUNS, abs=1e-4)
    assert texts(figure) >= {"h1", "h2", "end of an assumed range", "edge of one barrier"}


def test_a_target_and_a_disturbance_are_drawn():
    figure = result("gusty_pendulum").plot()
    target = region(panel(figure, "angle", "speed"), "target")
    assert target.contains_point((0, 0))
    assert {abs(y) for y in panel(figure, None, "gust").lines[0].get_ydata()} == {0.05}


def test_a_run_has_a_gap_at_a_seam():
    text = "state x in [-2, 2]\nstate a in [0, 1] periodic\nx' = -x\na' = 1\nbarrier x^2 <= 1"
    verified = clbf.verify(clbf.loads(text))
    figure = verified.plot(runs=[verified.controller().simulate([1, 0.5], duration=2)])
    for line in (*run_lines(panel(figure, "x", "a (periodic)")), panel(figure, None, "a").lines[0]):
        assert np.isnan(line.get_ydata()).sum() == 2


def test_time_is_on_a_log_scale_only_for_a_stiff_plant():
    text = "state a, b in [-2, 2]\na' = -a\nb' = -{}*b\nbarrier a^2 + b^2 <= 1"
    figures = [clbf.verify(clbf.loads(text.format(rate))).plot() for rate in (3, 3000)]
    assert [figure.axes[-1].get_xscale() for figure in figures] == ["linear", "symlog"]


def test_held_inputs_are_drawn_as_steps():
    run = controller("pendulum").simulate([3, 0], duration=0.2, period=0.02)
    figure = result("pendulum").plot(runs=[run])
    styles = [panel(figure, None, name).lines[0].get_drawstyle() for name in ("torque", "theta")]
    assert styles == ["steps-post", "default"]


def test_planes_pair_positions_and_then_each_state_with_its_rate():
    figure = clbf.verify(clbf.load(EXAMPLES / "quadrotor.clbf"), only="defined").plot(runs=[])
    pairs = [("px", "pz"), ("px", "vx"), ("pz", "vz"), ("theta", "omega")]
    assert [plane[:2] for plane in planes(figure)] == pairs
    assert [axes.get_aspect() for axes in figure.axes] == [1, "auto", "auto", "auto"]


@pytest.mark.parametrize(
    ("name", "obligation"),
    [("toy_weak", "cbf"), ("converter_wide_band", "compat"), ("cruise", "headway_alone")],
)
def test_a_counterexample_is_marked_in_its_own_slice(name, obligation):
    figure, state = result(name).plot(runs=[]), result(name)[obligation].counterexample.state
    assert f"counterexample to {obligation}" in texts(figure)
    for axes in figure.axes:
        point = [[state[axes.get_xlabel()], state[axes.get_ylabel()]]]
        assert point in [line.get_xydata().tolist() for line in axes.lines]


@pytest.mark.parametrize(
    ("name", "label"),
    [("barrier_only", "C: h ≤ 1"), ("no_input", "h, W"), ("arithmetic", "x")],
)
def test_other_kinds_of_spec_get_a_picture(name, label):
    figure = result(name).plot()
    assert label in texts(figure)
    assert figure.render("pdf").startswith(b"%PDF")


def test_the_boxes_of_a_proof_cover_c():
    figure = result("toy").plot(boxes="clf")
    (plane,) = figure.axes
    boxes = [c for c in plane.collections if type(c) is PolyCollection]
    paths = [path for collection in boxes for path in collection.get_paths()]
    states = controller("toy").sample(400)[1::2]
    assert (sum(path.contains_points(states) for path in paths) == 1).all()
    assert {"box: rows hold", "box: local argument"} <= texts(figure)


def test_leaves_are_cut_by_the_plane_in_the_coordinates_of_the_states():
    # z0 < 0 is one leaf. The rest is split at z2 = 0.5, and x = origin + frame·z.
    nodes = np.array([0, EXCLUDED, 2, WITNESSED, EXCLUDED], dtype=np.int8)
    frame = np.array([[2.0, 1, 0], [0, 1, 0], [0, 0, 4]])
    root, none = np.array([[-1.0] * 3, [1.0] * 3]), np.empty(0)
    proof = TreeProof(frame, root, nodes, np.array([0, 0.5]), none, none, None)

    def cut(height):
        plane = Plane((0, 1), np.array([0, 0, height]), np.full(2, -20.0), np.full(2, 20.0))
        found = leaves(proof, np.array([10.0, 0, 0]), plane)
        return sorted((kind, sorted(np.round(shape, 9).tolist())) for kind, shape in found)

    left, right = [[7, -1], [9, -1], [9, 1], [11, 1]], [[9, -1], [11, -1], [11, 1], [13, 1]]
    assert cut(1.0) == [(WITNESSED, right), (EXCLUDED, left)]
    assert cut(3.0) == [(EXCLUDED, left), (EXCLUDED, right)]
    assert cut(5.0) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planes": [("x1", "z")]}, "no state 'z'"),
        ({"planes": [("x1", "x1")]}, "two different states"),
        ({"at": {"x1": np.nan}}, "finite"),
        ({"view": "side"}, "projection or slice"),
        ({"view": "projection", "at": {"x1": 0}}, "take a slice"),
        ({"boxes": "cfb"}, "these have one: .*cbf"),
    ],
)
def test_a_bad_request_is_explained(options, message):
    with pytest.raises(clbf.UsageError, match=message):
        result("toy").plot(**options)


def test_a_specs_text_stays_text():
    name = "$\\frac{$ <b>&\x07速.clbf"
    verified = clbf.verify(clbf.loads(SPECS["barrier_only"].replace("v", "_v"), name))
    figure = verified.plot(runs=[verified.controller().simulate([0, 0.5], duration=1)])
    assert "_v" in texts(figure)
    assert ElementTree.fromstring(figure.render("svg")).tag.endswith("svg")
    for html in verified._repr_html_(), clbf.loads(SPECS["no_input"] + "# <b>", name)._repr_html_():
        assert "$ &lt;b&gt;&amp;" in html
        assert html.count("<b>") == 1


def test_a_notebook_shows_the_table_and_the_counterexample():
    refuted = result("toy_weak")
    table = ElementTree.fromstring(refuted._repr_html_().replace("<br>", " "))
    rows = [["".join(cell.itertext()) for cell in row] for row in table.iter("tr")][1:]
    assert [row[:2] for row in rows] == [[o.name, o.verdict] for o in refuted.obligations]
    assert f"x1 = {refuted['cbf'].counterexample.state['x1']:.6g}" in rows[2][-1]
    assert "only some" in dataclasses.replace(refuted, complete=False)._repr_html_()
