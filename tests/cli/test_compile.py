"""`clbf compile`: what its files say, and that real parsers read them."""

import hashlib
import io
import json
import os
import re
import subprocess
import sys

import cvc5
import pytest
import z3
from click.testing import CliRunner
from labels import LABELLED, expectations
from pysmt.environment import Environment
from pysmt.smtlib.parser import SmtLibParser
from solver_cases import AMPLE, claim, z3_answer
from spec_texts import PLANT, ROOT

import clbf
from clbf.cli import main
from clbf.compiler.pipeline import DIALECTS, ENCODINGS

EXAMPLES = ROOT / "examples"
LAYOUT = re.compile(
    r"\(set-info :smt-lib-version 2\.6\)\n\(set-logic \w+\)\n\(set-info :source \|[^|\\]*\|\)\n"
    r'\(set-info :license (?:"[^"]*")+\)\n\(set-info :category "industrial"\)\n'
    r"\(set-info :status (sat|unsat|unknown)\)\n"
    r"(\((declare-fun|define-fun|assert) .*\)\n)*\(check-sat\)\n\(exit\)\n"
)


def run(*arguments):
    return CliRunner().invoke(main, ["compile", "--timeout", str(AMPLE), *map(str, arguments)])


@pytest.fixture
def compiled(tmp_path_factory):
    def compile_spec(spec, *options, statuses=(0,)):
        """The text of each file, by its name without the spec's and the extension."""
        folder = tmp_path_factory.mktemp("compiled")
        if isinstance(spec, str):
            (folder / "s.clbf").write_text(spec, "utf-8")
            spec = folder / "s.clbf"
        result = run(spec, "-o", folder / "out", *options)
        assert result.exit_code in statuses, result.output
        files = (folder / "out").glob("*.smt2")
        return {file.stem.removeprefix(f"{spec.stem}."): file.read_text("utf-8") for file in files}

    return compile_spec


def read_by_cvc5(text):
    solver = cvc5.Solver(cvc5.TermManager())
    solver.setOption("strict-parsing", "true")
    parser = cvc5.InputParser(solver)
    parser.setStringInput(cvc5.InputLanguage.SMT_LIB_2_6, text, "file")
    while not (command := parser.nextCommand()).isNull():
        if command.getCommandName() != "check-sat":
            assert command.invoke(solver, parser.getSymbolManager()) == ""


def assert_is_standard(text):
    assert LAYOUT.fullmatch(text)
    read_by_cvc5(text)
    context = z3.Context()
    strict = "(set-option :smtlib2_compliant true)\n" + text.replace("(check-sat)\n", "")
    try:
        assert set(z3.Z3_eval_smtlib2_string(context.ref(), strict).split()) == {"success"}
    finally:
        z3.reset_params()
    with Environment() as environment:
        script = SmtLibParser(environment).get_script(io.StringIO(text))
    assert script.count_command_occurrences("check-sat") == 1


@pytest.mark.parametrize("fault", ["(^ x.x 2)", "(exp x.x)", "(* x.x -1)", "x.y"])
def test_the_parsers_do_reject_what_is_not_standard(fault, compiled):
    text = compiled(claim("0, 1", "", "x^2 < 2"))["c"]
    with pytest.raises((RuntimeError, AssertionError)):
        assert_is_standard(text.replace("(check-sat)", f"(assert (< {fault} 1.0))\n(check-sat)"))


@pytest.mark.parametrize("path", LABELLED, ids=lambda path: path.stem)
def test_every_standard_file_is_read_strictly(path, compiled):
    files = compiled(path, statuses=(0, 3))
    assert {"defined", *expectations(path)} - {None, "scale"} <= set(files)
    for text in files.values():
        assert_is_standard(text)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "spec", ["toy", "oscillator_ball", "oscillator_free", "oscillator_polytope", "fixed_input"]
)
def test_so_is_each_encoding(spec, encoding, compiled):
    path, options = EXAMPLES / f"{spec}.clbf", ["--encoding", encoding, "--only", "compat"]
    text = compiled(path, *options)["compat"]
    assert_is_standard(text)
    assert ("(forall " in text) == ("(set-logic NRA)" in text) == (encoding == "quantified")
    read_by_cvc5(compiled(path, *options, "--dialect", "cvc5")["compat"])


@pytest.mark.parametrize("encoding", ["eliminated", "quantified"])
@pytest.mark.parametrize(
    ("spec", "name", "answer"),
    [
        ("language/corner", "cbf", "sat"),
        ("language/fading_brake", "fast", "unsat"),
        ("loop/worst_inside", "cbf", "sat"),
        ("constructs/vanishing_inputs", "cbf", "sat"),
        ("constructs/uncertain_divisor", "defined", "sat"),
    ],
)
def test_so_are_conditions_faces_and_disturbances(spec, name, answer, encoding, compiled):
    text = compiled(ROOT / f"tests/cases/{spec}.clbf", "--only", name, "--encoding", encoding)[name]
    assert_is_standard(text)
    assert z3_answer(text) == answer


def test_a_header_names_the_assumptions_and_a_period_gets_no_file(tmp_path):
    spec = "state x in [-2, 2] assumed\nx' = -x\nassume x >= -1\nbarrier x <= 1\nperiod 0.1"
    (tmp_path / "s.clbf").write_text(spec)
    result = run(tmp_path / "s.clbf", "-o", tmp_path / "out")
    assert result.exit_code == 3
    assert "`sampled` has no file: no solver is given a held input" in result.stderr
    assert not [*tmp_path.glob("out/*sampled*")]
    assert (
        "It assumes x in [-2, 2].\nIt assumes x >= -1." in (tmp_path / "out/s.cbf.smt2").read_text()
    )


@pytest.mark.parametrize(
    ("spec", "options", "digest"),
    [
        ("toy", "compat", "9ac54df3908a6ab7"),
        ("toy", "compat --dialect dreal", "99c6b31398e0c377"),
        ("toy", "cbf --dialect cvc5", "507c4d040a60b49b"),
        ("oscillator_polytope", "compat --encoding farkas", "d94af19e8285f6d7"),
        ("oscillator_ball", "compat --encoding reduced", "9ed0c69ab3381785"),
        ("converter", "compat --encoding quantified", "e98e93c05595086e"),
        ("pendulum", "clf --dialect dreal", "e3682f68ab65d98f"),
        ("oscillator_box", "clf --dialect dreal", "df50e8331293a442"),
        ("arithmetic", "defined", "0733223e0d92e528"),
    ],
)
def test_released_queries_keep_their_bytes(spec, options, digest, compiled):
    """Certificates record these by their hash."""
    text = compiled(EXAMPLES / f"{spec}.clbf", "--only", *options.split())[options.split()[0]]
    query = text[text.index("(declare-fun") :]
    assert hashlib.sha256(query.encode()).hexdigest()[:16] == digest


@pytest.mark.parametrize("dialect", DIALECTS)
def test_any_name_and_comment_gives_a_valid_file(dialect, compiled):
    names = ["θ", "assert", "true", "Real", "_", "ite", "term", "mu", "速度"]
    lines = [
        '# ) | " \\ ; θ',
        f"state {', '.join(names)} in [-1, 1]",
        "input par, ü in [-1, 1]",
        *(f"{name}' = par" for name in names),
        f"claim ω: forall exists {' + '.join(names)} + par*θ < 20 and ü*θ^2 < 1  # |",
    ]
    options = [
        "--dialect",
        dialect,
        "--author",
        'Zoë |"\\\n',
        "--license",
        'the "X" licence © 100%',
    ]
    options += ["--encoding", "farkas" if dialect == "dreal" else "quantified"]
    text = compiled("\n".join(lines), *options)["ω"]
    assert_is_standard(text)
    assert 'Generated by: Zoë /"/ \n' in text
    assert r'(set-info :license "the ""X"" licence \u{a9} 100%")' in text
    assert "The obligation `ω` of" in text
    assert len(set(re.findall(r"declare-fun (x\.\S+)", text))) == len(names)


@pytest.mark.parametrize(
    ("row", "dialect", "logic", "relaxed"),
    [
        ("x/3 + u < 2", "smtlib", "QF_LRA", False),
        ("x^2 + u < 2", "smtlib", "QF_NRA", False),
        ("x^2 + u < sqrt(2)", "smtlib", "QF_NRA", False),
        ("x + u < pi", "smtlib", "QF_LRA", True),
        ("x*sin(x) + u < 2", "smtlib", "QF_NRA", True),
        ("x*sin(x) + u < pi", "cvc5", "QF_NRAT", False),
        ("x/3 + u < 2", "dreal", "QF_NRA", True),
    ],
)
def test_the_header_has_the_logic_and_owns_up_to_a_relaxation(
    row, dialect, logic, relaxed, compiled
):
    text = compiled(claim("0, 1", "", row), "--dialect", dialect)["c"]
    assert f"(set-logic {logic})" in text
    assert ("relaxation: unsat carries over, and sat does not" in text) == relaxed
    assert ":status unknown" in text


@pytest.mark.parametrize("spec", ["leaves_domain", "origin_unstable", "cruise", "arithmetic"])
def test_an_obligations_own_file_is_unsat_just_if_it_holds(spec, compiled):
    path = EXAMPLES / f"{spec}.clbf"
    files, result = compiled(path, "--prove"), clbf.verify(clbf.load(path), backend="auto")
    for decided in result.obligations:
        expected = {"verified": "unsat", "refuted": "sat"}[decided.verdict]
        assert z3_answer(files[decided.name]) == expected, decided.name
    statuses = {name: LAYOUT.fullmatch(text)[1] for name, text in files.items()}
    assert {"sat", "unsat"} <= set(statuses.values())
    for name, status in statuses.items():
        assert status in ("unknown", z3_answer(files[name]))


@pytest.mark.parametrize("dialect", ["smtlib", "dreal"])
@pytest.mark.parametrize(
    ("row", "answer"),
    [
        ("1/(9 + 1/x^2) < 1", "sat"),
        ("1/(9 + sqrt(x)) < 1", "sat"),
        ("1/(9 + 1/(x + 3)) < 1", "unsat"),
    ],
)
def test_one_guard_does_not_hide_the_state_that_breaks_another(row, answer, dialect, compiled):
    text = compiled(claim("-2, 2", "", row), "--dialect", dialect)["defined"]
    assert z3_answer(text) == answer


def test_a_set_that_must_not_be_empty_is_never_passed_for_being_empty(compiled, tmp_path):
    assert z3_answer(compiled(PLANT + "barrier x^2 + y^2 <= 1")["contained"]) == "unsat"
    empty = PLANT + "barrier x^2 + y^2 <= -1"
    files = compiled(empty, "--prove")
    assert z3_answer(files["contained"]) == "sat"
    assert ":status sat" in files["contained"]
    assert "contained.nonempty" not in files
    (tmp_path / "s.clbf").write_text(empty)
    assert '"C is empty" is not ruled out' in run(tmp_path / "s.clbf", "-o", tmp_path).stderr


def test_the_part_around_the_equilibrium_gets_a_suffix(compiled):
    files = compiled(EXAMPLES / "toy.clbf", "--only", "clf,scale")
    assert set(files) == {"clf", "clf.local", "scale", "scale.tight"}
    assert "clbf has proved the part `clf.local`" in files["clf"]
    assert z3_answer(files["scale.tight"]) == "unsat"


def test_files_and_query_hashes_are_the_same_in_every_process(tmp_path):
    program = """if True:
        import sys, clbf
        from clbf.cli import main
        for spec in sys.argv[2:]:
            clbf.load(spec)  # Nodes that exist already must not change the order of terms.
        spec = "examples/toy.clbf"
        for dialect in ("smtlib", "dreal"):
            output = f"{sys.argv[1]}/{dialect}"
            main(["compile", spec, "--dialect", dialect, "-o", output], standalone_mode=False)
        for options in ({"backend": "z3"}, {"encoding": "farkas"}):
            result = clbf.verify(clbf.load("examples/fixed_input.clbf"), only="compat", **options)
            print(*result["compat"]._parts[0].outcome.evidence.queries, file=sys.stderr)
    """

    def outputs(seed, *others):
        command = [sys.executable, "-c", program, tmp_path / seed, *others]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, check=True)
        return done.stderr, [file.read_bytes() for file in sorted(tmp_path.glob(f"{seed}/*/*"))]

    hashes, files = outputs("1")
    assert re.fullmatch(rb"([0-9a-f]{64}\n){2}", hashes)
    assert len(files) == 20
    assert outputs("2", "examples/toy_weak.clbf") == (hashes, files)


def test_a_list_of_values_gives_a_family_with_an_index(tmp_path):
    spec = tmp_path / "s.clbf"
    spec.write_text("let a = 0\nlet b = 0\n" + claim("0, 1", "", "x + u < a + b"))
    options = ["--param", "a=-1,1/2", "--param", "b=0,2", "--only", "c", "--prove"]
    assert run(spec, "-o", tmp_path, *options).exit_code == 0
    index = json.loads((tmp_path / "index.json").read_text())
    assert [(e["file"], *e["parameters"].values(), e["status"]) for e in index] == [
        ("s-1.c.smt2", "-1", "0", "sat"),
        ("s-2.c.smt2", "-1", "2", "unsat"),
        ("s-3.c.smt2", "1/2", "0", "unsat"),
        ("s-4.c.smt2", "1/2", "2", "unsat"),
    ]
    for entry in index:
        assert z3_answer((tmp_path / entry["file"]).read_text()) == entry["status"]


@pytest.mark.parametrize(
    ("spec", "encoding", "passes"),
    [
        ("toy", "eliminated", "clear_softmax negate eliminate_two_rows relax_transcendentals"),
        ("oscillator_box", "farkas", "combine_rows linear_farkas normalize_farkas share_subterms"),
        ("oscillator_ball", "farkas", "combine_rows conic_farkas normalize_farkas"),
        ("oscillator_ball", "reduced", "support_function normalize_reduced lower_sqrt"),
        ("fixed_input", "reduced", "substitute_fixed support_function lower_abs"),
    ],
)
def test_the_ir_is_shown_after_each_pass(spec, encoding, passes):
    options = ["--only", "compat", "--emit", "ir", "--encoding", encoding]
    shown = re.findall(r"^# (\w+)$", run(EXAMPLES / f"{spec}.clbf", *options).stdout, re.MULTILINE)
    assert [name for name in shown if name in passes.split()] == passes.split()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--encoding", "quantified", "--dialect", "dreal"], "is for exact solvers"),
        (["--only", "cbff"], "did you mean"),
        (["--param", "nothing=1"], "nothing"),
        (["--param", "mass=1,,2"], "an empty entry"),
        (["--param", "mass=1650,heavy"], "heavy"),
        (["missing.clbf"], "missing.clbf"),
    ],
)
def test_bad_usage_is_explained_and_writes_nothing(options, message, tmp_path):
    spec = "fixed_input" if "cbff" in options else "cruise"
    result = run(EXAMPLES / f"{spec}.clbf", "-o", tmp_path / "out", *options)
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.stderr
