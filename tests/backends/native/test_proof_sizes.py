"""Goals on which a poor frame, input, multiplier or cut would cost millions of boxes."""

import pytest
from certificate_cases import assert_replays, proved
from spec_texts import ROOT, model_of

from clbf.backends.native.heuristics.coordinates import Frames
from clbf.backends.native.layout import Layout
from clbf.backends.native.normal_form import normalize
from clbf.compiler.obligations import obligation

_TWO_AXES = """
    state x, y in [-5, 5]
    state vx, vy in [-2, 2]
    input ax, ay in [-1, 1]
    [x, y, vx, vy]' = [vx, vy, ax, ay]
""" + "".join(
    f"""
    barrier -4.998 <= {x} <= 4.998
    barrier -1.9992 <= v{x} <= 1.9992
    barrier {x} + 0.6156*v{x} + 0.6223*v{x}^2 <= 4.97
    barrier {x} + 0.8036*v{x} - 0.3146*v{x}^2 >= -4.957
    """
    for x in "xy"
)
_ONE_MOVING_FACE = """
    state x, y in [-3, 3] assumed
    input u where u >= -1 + 0.9*exp(-100*(y - 0.5)^2)
    x' = u
    y' = 0
    barrier x <= 1
"""


def case(name):
    return (ROOT / f"tests/cases/{name}.clbf").read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "most"),
    [
        pytest.param(case("boxes/box_softmax"), 80_000, id="box_softmax"),
        pytest.param(case("boxes/robot_softmax"), 80_000, id="robot_softmax"),
        pytest.param(case("boxes/lane_gap"), 5_000, id="lane_gap"),
        pytest.param(_TWO_AXES, 15_000, id="twelve_barriers"),
        pytest.param(_ONE_MOVING_FACE, 1_000, id="one_moving_face"),
    ],
)
def test_a_proof_is_small_and_replays(text, most):
    assert assert_replays(text).status == "proved"
    assert 0 < sum(obligation.leaves for obligation in proved(text).obligations) < most


def test_a_slanted_set_that_is_no_ellipsoid_gets_a_frame_that_follows_it():
    needle = "(30*(x - y))^4 + (30*(y - z))^4 + (x + y + z)^4"
    text = f"""
        state x, y, z in [-1, 1]
        [x, y, z]' = [0, 0, 0]
        claim c: forall {needle} <= 1 exists sin(30*(x - y)) + sin(30*(y - z)) + x + y + z < 2.2
    """
    normal = normalize(obligation(model_of(text), "c").goals[0])
    layouts = [Layout(normal, frame) for frame in Frames(normal).all()]
    plain, *others = (layout.search.estimate(layout.seeds, 1e9) for layout in layouts)
    assert not layouts[0].frame.rotated
    assert min(others) < plain / 4
