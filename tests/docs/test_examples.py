"""Runs the examples of the README and the manual, page by page, and follows their links."""

import re

import pytest
from doc_pages import FENCE, PAGES, agrees, corrected, refreshed, run

ROW = "cbf  verified  native  0.014  2,012"
FALSE_PAGE = """```clbf
# a.clbf
state x in [0, 1]
x' = x
claim c: forall exists x < 1
```
```console
$ clbf verify a.clbf
...
  at the state    x = 7
...
```
"""


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("a  1.5\n...\nz", "a 1.5\nb\nc\nz", True),
        (ROW, ROW.replace("0.014", "12.500"), True),
        ("x = 1.567100009", "x = 1.567100012", True),
        (ROW, ROW.replace("2,012", "2,013"), False),
        (ROW, ROW.replace("verified", "refuted"), False),
        ("α = 0.012811", "α = 0.012812", False),
        ("x = 0.3", "x = -0.3", False),
        ("a period of 0.05 s", "a period of 0.04 s", False),
        ("a", "a\nb", False),
        ("...\nb\n...", "a\nc", False),
    ],
)
def test_the_comparison_tells_words_and_numbers_apart_but_not_times(shown, printed, same):
    assert agrees(shown, printed) == same


def test_a_page_with_a_wrong_number_and_status_is_caught_and_corrected():
    assert [example.is_true for example in run(FALSE_PAGE, "page")] == [False]
    true = FALSE_PAGE.replace("x = 7", "x = 1").replace("y a.clbf", "y a.clbf  # exit status 1")
    assert corrected(FALSE_PAGE, "page") == true
    assert [example.is_true for example in run(true, "page")] == [True]
    assert not run(true.replace("status 1", "status 3"), "page")[0].is_true


def test_a_correction_keeps_the_times_of_true_lines():
    assert refreshed(f"{ROW}\nα = 1\n", f"{ROW.replace('14', '99')}\nα = 2\n") == f"{ROW}\nα = 2\n"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page_run_as_shown(page):
    false = [e.corrected() for e in run(page.read_text("utf-8"), str(page)) if not e.is_true]
    assert not false, "`python tests/support/doc_pages.py PAGE` would write:\n" + "".join(false)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_links_of_a_page_lead_somewhere(page):
    text = FENCE.sub("", page.read_text("utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
