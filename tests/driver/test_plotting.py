"""What figures show, read back from their artists, and the notebook's views."""

import dataclasses
from xml.etree import ElementTree

import numpy as np
import pytest
from control_cases import SPECS, controller, result
from matplotlib.collections import PolyCollection
from matplotlib.text import Text

import clbf
from clbf.backends.evidence import EXCLUDED, WITNESSED, TreeProof
from clbf.plotting.slices import Plane, leaves


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def planes(figure):
    return [(axes.get_xlabel(), axes.get_ylabel(), axes.get_title()) for axes in figure.axes]


def area(polygon):
    x, y = np.transpose(polygon)
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


def test_the_toy_has_all_of_the_papers_figures():
    run = controller("toy").simulate([2, 3])
    figure = result("toy").plot(runs=[run])
    assert texts(figure) >= {
        *("unsafe", "C: h ≤ 1", "level sets of W", "closed-loop flow", "equilibrium"),
        *("x1", "x2", "u", "h", "W", "states", "inputs", "time", "toy.clbf: verified"),
    }
    plane = next(axes for axes in figure.axes if axes.get_xlabel() == "x1")
    inside, unsafe = (patch.get_path() for patch in plane.patches[:2])
    assert area(inside.vertices) == pytest.approx(31.08, abs=0.05)
    assert area(unsafe.vertices) == pytest.approx(14 * np.pi - 31.42, abs=0.05)
    assert any(np.array_equal(line.get_xydata(), run.states) for line in plane.lines)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_more_states_are_sliced():
    assert planes(result("converter").plot(runs=[])) == [
        ("x1", "x2", "at x3 = 0"),
        ("x1", "x3", "at x2 = 0"),
        ("x2", "x3", "at x1 = 0"),
    ]
    figure = result("converter").plot(planes=[("x3", "x1")], at={"x2": 0.9}, runs=[])
    assert planes(figure) == [("x3", "x1", "at x2 = 0.9")]
    x3, x1 = figure.axes[0].patches[0].get_path().vertices.T
    rim = np.column_stack([x1, np.full_like(x1, 0.9), x3])
    assert controller("converter").barrier(rim) == pytest.approx(1, abs=1e-3)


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
    [("barrier_only", "level sets of h"), ("no_input", "h, W"), ("arithmetic", "x")],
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
    assert " _v" in texts(figure)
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
