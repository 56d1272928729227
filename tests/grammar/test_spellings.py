"""Files as editors save them, and text as people paste it, mean what the clean text means."""

import codecs
from fractions import Fraction

import pytest
from spec_texts import PLANT, ROOT, errors, expression, model_of

import clbf
from clbf.grammar.parser import parse, parse_file

CLEAN = (ROOT / "examples/converter.clbf").read_text(encoding="utf-8")
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "two marks": codecs.BOM_UTF8 + CLEAN.encode("utf-8-sig"),
    "utf-16 le": codecs.BOM_UTF16_LE + CLEAN.encode("utf-16-le"),
    "utf-16 be": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 le, no mark": CLEAN.encode("utf-16-le"),
    "utf-16 be, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.replace("Example", "“Example”…").encode("cp1252"),
    "shift-jis": ("# 表示 ソ\n" + CLEAN.replace("ö", "o")).encode("shift_jis"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "notepad": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "tabs": CLEAN.replace(" ", "\t").encode(),
    "indented": CLEAN.replace("\n", " \n\t ").encode(),
    "no-break spaces": CLEAN.replace(" ", "\xa0").encode(),
    "no-break spaces in windows-1252": CLEAN.replace(" ", "\xa0").encode("cp1252"),
    "thin and zero-width spaces": CLEAN.replace(" ", "\u2009\u200b").encode(),
    "no final newline": CLEAN.partition("\n\n# expect")[0].encode(),
    "semicolons": CLEAN.replace("\n", ";\n").encode(),
    "form feeds": CLEAN.replace("\n\n", "\n\f\n").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_has_the_clean_tree(name, tmp_path):
    (tmp_path / "s.clbf").write_bytes(SAVED[name])
    assert parse_file(tmp_path / "s.clbf").fingerprint() == parse(CLEAN).fingerprint()


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        ("let a = −x − 1e−3", "let a = -x - 0.001"),
        ("let a = x – y", "let a = x - y"),
        ("safe −1 ≤ x ⩽ 1 ∧ y ≥ 0", "safe -1 <= x <= 1 and y >= 0"),
        ("let a = 2·x × y ⋅ 3 ÷ 4", "let a = 2*x*y*3/4"),
        ("state x ∈ [−π, π]", "state x in [-pi, pi]"),
        ("let a = x² + (x + 1)¹⁰ − x1³·y⁻¹", "let a = x^2 + (x + 1)^10 - x1^3*y^-1"),
        ("let a = 3×10⁻³", "let a = 3*10^-3"),
        ("let a = -x²", "let a = -(x^2)"),
        ("x′ = y", "x' = y"),
        ("x’ = y", "x' = y"),
        ("x ' = y", "x' = y"),
        ("let a = -x**2**3", "let a = -(x^(2^3))"),
        ("let a = x.^2.*y./z", "let a = x^2*y/z"),
        ("let a = .5 + 5. + 1E-3 + 1e+2 + 007", "let a = 0.5 + 5 + 0.001 + 100 + 7"),
        ("let a = ln(x) + arctan(y)", "let a = log(x) + atan(y)"),
        ("let a = 1;  # note", "let a = 1"),
        ("claim c: ∀ x > 0 ∃ u < 0", "claim c: forall x > 0 exists u < 0"),
        ("let e\u0301 = 1", "let é = 1"),
        ("let a = (1 +  # one )\n\n  2)", "let a = 1 + 2"),
    ],
)
def test_pasted_text_has_the_plain_tree(pasted, plain):
    assert parse(pasted).fingerprint() == parse(plain).fingerprint()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.1 + 0.2", "3/10"),
        ("2^3^2", "512"),
        ("-2^2", "-4"),
        ("2^-1", "1/2"),
        ("2^-2^2", "1/16"),
        ("1 - 2 - 3", "-4"),
        ("8/4/2", "1"),
        ("1/2*4", "2"),
        ("2*-3", "-6"),
        ("(9/4)^1.5", "27/8"),
        ("0^0", "1"),
        ("10^17 + 1 - 10^17", "1"),
        ("cos(3*pi)", "-1"),
    ],
)
def test_arithmetic_is_exact(text, value):
    assert expression(text).rational == Fraction(value)


def test_the_fingerprint_sees_every_change_of_meaning():
    texts = ["x - 1", "x + 1", "1 - x", "x - 1.1", "x - 1 - 0", "x*1", "x/1", "x^1", "sin(x)", "y"]
    assert len({parse(f"let a = {text}").fingerprint() for text in texts}) == len(texts)


def test_nodes_are_numbered_children_first():
    kinds = [node.kind for node in parse("x' = -sin(x)/2").nodes()]
    assert kinds == ["name", "name", "call", "sum", "number", "product", "dynamics"]


@pytest.mark.parametrize(
    "name",
    "E I S gamma lambda θ x₁ 速度 _ __class__ sin dot ball in and where let safe band".split(),  # noqa: SIM905
)
def test_a_name_is_only_a_name(name):
    model = model_of(f"state {name} in [-1, 1]\n{name}' = -{name}\nbarrier {name}^2 <= 0.5")
    assert model.states == (name,)
    assert model.dynamics[0].variables == {name}


def test_statements_stand_in_any_order():
    forward, backward = model_of(CLEAN), model_of("\n".join(CLEAN.splitlines()[::-1]))
    assert forward.barrier.lie_derivative.expr is backward.barrier.lie_derivative.expr
    assert forward.lyapunov.value.expr is backward.lyapunov.value.expr


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_places_are_those_that_an_editor_shows(end):
    (found,) = errors("\ufeff" + (PLANT + "\nlet a = x² − nope").replace("\n", end))
    assert str(found.span) == "s.clbf:6:14"


def test_a_code_page_is_never_guessed_outside_comments(tmp_path):
    (tmp_path / "s.clbf").write_bytes((PLANT + "barrier x² <= 1").encode("cp1252"))
    with pytest.raises(clbf.SpecError, match=r"5:10: error: the byte <0xB2> is not UTF-8.*`²`"):
        clbf.load(tmp_path / "s.clbf")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("", "this is a folder"),
        ("image.png", "this is a binary file"),
        ("cut.clbf", "this is a binary file"),
        ("nul.clbf", "NUL byte on line 5"),
        ("missing.clbf", "no such file"),
        ("empty", "did you mean `.*empty.clbf`"),
        ("empty.clbf", "it is empty"),
        ("empty.clbf/x", "cannot read: Not a directory"),
        ("a\0b", "cannot read"),
    ],
)
def test_what_is_no_spec_is_named(name, cause, tmp_path):
    (tmp_path / "image.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    (tmp_path / "cut.clbf").write_bytes(CLEAN.encode("utf-16")[:-1])
    (tmp_path / "nul.clbf").write_text(PLANT + "\0")
    (tmp_path / "empty.clbf").touch()
    with pytest.raises(clbf.SpecError, match=cause):
        clbf.load(tmp_path / name)
