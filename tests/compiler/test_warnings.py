import pytest
from spec_texts import PLANT, ROOT, model_of

import clbf

V = "\nlyapunov x^2 + y^2"
CLAIM = "\nclaim c: forall exists u > 0"


@pytest.mark.parametrize(
    ("added", "marked", "cause", "mend"),
    [
        ("input w in [0, 1]", "w", "never used", "delete"),
        ("input w, s where w + s <= 1 and w <= 1\nlet a = w" + CLAIM + " and s < 1", "", "", ""),
        ("input w, s where w <= 1 and s <= 1" + CLAIM + " and s < 1", "w", "never used", ""),
        ("barrier x^2 + y^2 >= 1" + V, "x^2 + y^2 >= 1", "opposite sign", "`x^2 + y^2 <= 1`"),
        ("let h = 1 - x^2 - y^2\nbarrier h <= 0" + V, "h <= 0", "opposite sign", "`h >= 0`"),
        ("barrier x^2 + y^2/9 - 1 >= 0" + V, "x^2 + y^2/9 - 1 >= 0", "opposite sign", "<= 0`"),
        ("barrier (x - 1)^2 + y^2 >= 0.5", "(x - 1)^2 + y^2 >= 0.5", "outside of", "<= 0.5`"),
        ("safe -1 <= x and y >= 1\nbarrier softmax(5)" + V, "y >= 1", "opposite sign", "`y <= 1`"),
        ("safe x <= 1\ncut y >= 1\nbarrier softmax(5)" + V, "y >= 1", "opposite sign", "`y <= 1`"),
        ("barrier x^2 + y^2 <= 100" + V, "", "", ""),
        ("barrier (x - 1)^2 + y^2 <= 0.5" + V, "", "", ""),
        ("barrier sqrt(x - 9) <= 1" + V, "", "", ""),
        ("safe x^2 + y^2 >= 1\nbarrier softmax(5)", "", "", ""),
        ("safe x <= 1" + CLAIM, "safe x <= 1", "neither proved nor assumed", "`barrier`"),
        ("cut x <= 1\nbarrier x^2 + y^2 <= 1", "cut x <= 1", "no effect", "`safe`"),
        ("band 0.1\nbarrier x^2 + y^2 <= 1", "band 0.1", "no effect", "lyapunov"),
    ],
)
def test_a_doubtful_spec_gets_a_warning_and_its_neighbour_none(added, marked, cause, mend):
    warnings = model_of(PLANT + added).warnings
    assert [warning.span.text for warning in warnings] == ([marked] if marked else [])
    for warning in warnings:
        assert ": warning: " in str(warning)
        assert cause in warning.message
        assert mend in warning.hint


def test_no_example_gets_a_warning():
    paths = sorted((ROOT / "examples").rglob("*.clbf"))
    assert paths
    assert [str(w) for path in paths for w in clbf.load(path)._model.warnings] == []
