"""`clbf check`."""

import json

import click

from clbf.certificates.check import check_spec
from clbf.certificates.read import CertificateError, read
from clbf.cli import options
from clbf.errors import UsageError
from clbf.grammar.diagnostics import SpecError
from clbf.grammar.parser import override, parse_file
from clbf.open_executor import open_executor

_EXIT_STATUS = {"proved": 0, "refuted": 0, "invalid": 1, "partial": 3, "conditional": 3}


@click.command("check")
@click.argument("spec")
@click.argument("certificate")
@options.parameters
@click.option(
    "--replay-with", metavar="B", help="Put what rests on a solver's word to this backend."
)
@click.option("--solver-command", metavar="COMMAND", help="Put it to any SMT-LIB solver.")
@options.timeout(120.0, "Seconds for each goal that is put to a backend.")
@options.jobs
@options.scheduler
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
def command(
    spec: str,
    certificate: str,
    parameters: dict[str, str],
    replay_with: str | None,
    solver_command: str | None,
    timeout: float,
    jobs: int,
    scheduler: str | None,
    as_json: bool,
) -> None:
    """Replay a CERTIFICATE of `clbf verify` against its SPEC.

    Exit status: 0 every verdict is confirmed, be it a proof or a refutation; 1 the certificate is
    invalid; 2 bad input or usage; 3 it is partial, or part of it rests on a solver's word.
    """
    again = None
    if replay_with or solver_command:
        from clbf.certificates.solver_recheck import SolverRecheck

        again = SolverRecheck(replay_with, solver_command, timeout)
    try:
        tree = override(parse_file(spec), parameters)
        with open_executor(jobs, scheduler, timeout) as executor:
            result = check_spec(tree, read(certificate), executor, again)
    except CertificateError as failure:
        raise UsageError(str(failure)) from None
    except SpecError:
        _explain_faults(spec, parameters)
        raise
    if result.status == "invalid":
        _explain_faults(spec, parameters)
    click.echo(json.dumps(result.to_dict()) if as_json else str(result))
    raise click.exceptions.Exit(_EXIT_STATUS[result.status])


def _explain_faults(spec: str, parameters: dict[str, str]) -> None:
    """Raises the compiler's diagnostics, which are the better ones, if the spec is to blame."""
    from clbf.problem import load

    load(spec, parameters=parameters)
