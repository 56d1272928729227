"""`clbf verify`."""

import io
import json
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from clbf.atomic_write import require_writable, write_whole
from clbf.backends.executors import Executor
from clbf.backends.protocol import ENCODINGS, Verdict
from clbf.cli import options
from clbf.cli.statuses import BAD_INPUT
from clbf.cli.terminal import EXIT_STATUS, StatusLine, paint
from clbf.errors import UsageError
from clbf.grammar.diagnostics import SpecError
from clbf.open_executor import open_executor
from clbf.problem import Problem, load
from clbf.reporting.text import render
from clbf.results import Findings, worst
from clbf.verification.batch import verify_all
from clbf.verification.settings import DEFAULT_TIMEOUT, Settings

if TYPE_CHECKING:
    from clbf.certificates.check import Check


@click.command("verify")
@click.argument("specs", metavar="SPEC...", nargs=-1, required=True)
@click.option(
    "--backend",
    default="native",
    show_default=True,
    metavar="B",
    help="native, sos, z3, cvc5, dreal or auto. See `clbf backends`.",
)
@click.option("--encoding", type=click.Choice(ENCODINGS), help="How the inputs are eliminated.")
@click.option("--solver-command", metavar="COMMAND", help="Use any SMT-LIB solver as the backend.")
@click.option(
    "--only", metavar="NAME", multiple=True, help="Decide this obligation. May be repeated."
)
@options.parameters
@options.timeout(DEFAULT_TIMEOUT, "Seconds for each obligation.")
@options.jobs
@options.scheduler
@click.option("--certificate", metavar="FILE", help="Save the evidence, for `clbf check`.")
@click.option("--check", is_flag=True, help="Replay the evidence in the independent checker.")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON for each spec.")
def command(
    specs: tuple[str, ...],
    backend: str,
    encoding: str | None,
    solver_command: str | None,
    only: tuple[str, ...],
    parameters: dict[str, str],
    timeout: float,
    jobs: int,
    scheduler: str | None,
    certificate: str | None,
    check: bool,
    as_json: bool,
) -> None:
    """Decide the obligations of each SPEC.

    Exit status: 0 all verified, 1 something refuted, 2 bad input or usage, 3 unknown.
    With --check, 0 needs a proof of every obligation that the checker has confirmed.
    """
    if certificate is not None:
        _check_target(certificate, specs)
    names = tuple(name.strip() for text in only for name in text.split(","))
    settings = Settings(backend, encoding, solver_command, names, timeout)
    settings.open_backend()
    loaded = [_load(path, parameters, settings) for path in specs]
    problems = [problem for problem in loaded if isinstance(problem, Problem)]
    verdicts = []
    with open_executor(jobs, scheduler, timeout) as executor, StatusLine() as status:
        results = verify_all(problems, parameters, settings, executor, partial(_progress, status))
        for i, (path, problem) in enumerate(zip(specs, loaded, strict=True)):
            if isinstance(problem, str):
                click.echo(problem, err=True)
                if as_json:
                    click.echo(
                        json.dumps(
                            {"spec": path, "verdict": "error", "error": problem, "obligations": []}
                        )
                    )
                continue
            result = next(results)
            status.clear()
            if not as_json:
                _print(result, first=not i)
            checked = _certify(result, certificate, executor if check else None)
            verdicts.append(_confirmed(result.verdict, checked))
            if as_json:
                _print_json(result, checked)
            elif checked is not None:
                click.echo(f"\n{checked}")
    bad = len(problems) < len(specs)
    raise click.exceptions.Exit(BAD_INPUT if bad else EXIT_STATUS[worst(verdicts)])


def _load(path: str, parameters: dict[str, str], settings: Settings) -> Problem | str:
    """The problem, or what is wrong with it. One bad spec does not stop the others."""
    try:
        problem = load(path, parameters=parameters)
        settings.selection(problem._model)
    except SpecError as failure:
        return str(failure)
    except UsageError as failure:
        return f"error: {failure}"
    return problem


def _progress(status: StatusLine, name: str, boxes: int, share: float) -> None:
    status.show(f"{name}: {boxes:,} boxes, {share:.1%} of the region proved" if boxes else name)


def _check_target(certificate: str, specs: tuple[str, ...]) -> None:
    """Before the proof, so that no time is spent on evidence that cannot be saved."""
    target = Path(certificate)
    if len(specs) > 1:
        raise UsageError("a certificate is for one spec; run `clbf verify` once for each")
    if target.is_dir():
        raise UsageError(f"`{certificate}` is a folder; name a file for the certificate")
    if target.suffix == ".clbf" or target.resolve() == Path(specs[0]).resolve():
        raise UsageError(f"`{certificate}` names a spec; try `{target.with_suffix('.cert')}`")
    require_writable(target)


def _certify(result: Findings, path: str | None, checkers: Executor | None) -> "Check | None":
    """Saves the certificate, if there is a path, and replays its very bytes, if asked to."""
    if path is None and checkers is None:
        return None
    from clbf.certificates.check import check_spec
    from clbf.certificates.read import decode
    from clbf.certificates.write import certificate_of, encode

    data = encode(certificate_of(result))
    if path is not None:
        write_whole(path, data)
    if checkers is None:
        return None
    return check_spec(result._model.spec, decode(io.BytesIO(data), result.spec), checkers)


def _confirmed(verdict: Verdict, checked: "Check | None") -> Verdict:
    """The verdict, or `unknown` if the checker was asked and does not stand behind it."""
    if checked is None or checked.status == "proved":
        return verdict
    refuted = any(o.verdict == "refuted" and not o.rests_on for o in checked.obligations)
    return Verdict.REFUTED if refuted else Verdict.UNKNOWN


def _warn(result: Findings) -> None:
    for warning in result.warnings:
        click.echo(warning, err=True)


def _print(result: Findings, first: bool) -> None:
    _warn(result)
    click.echo(("" if first else "\n") + render(result, paint))


def _print_json(result: Findings, checked: "Check | None") -> None:
    _warn(result)
    fields = result.to_dict()
    if checked is not None:
        fields |= {"verdict": str(_confirmed(result.verdict, checked)), "check": checked.to_dict()}
    click.echo(json.dumps(fields, allow_nan=False))
