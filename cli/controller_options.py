"""What `simulate`, `plot` and `export` share: a spec that is verified first, and its runs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from clbf.cli import options
from clbf.cli.expression_options import coordinates, formulas
from clbf.cli.terminal import StatusLine
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.controller import Controller, require_barrier
from clbf.errors import UsageError
from clbf.open_executor import open_executor
from clbf.problem import load
from clbf.results import Findings
from clbf.verification.run import Verification
from clbf.verification.settings import DEFAULT_TIMEOUT, Settings

if TYPE_CHECKING:
    from clbf.control.simulation import Nominal, Run


def _positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter("it must be a positive number")
    return value


def _number(name: str, metavar: str, default: float | None, help: str) -> Any:
    return click.option(
        name, type=float, default=default, metavar=metavar, callback=_positive, help=help
    )


def _together(*decorators: Any) -> Callable[[options.F], options.F]:
    def apply(function: options.F) -> options.F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


job_options = _together(
    click.argument("spec"),
    _number("--gain", "K", 1.0, "Compute the feedback from K·W. Higher pushes harder; default 1."),
    _number("--rate", "R", 1.0, "The safety filter holds dot(h) <= R·(1 - h); default 1."),
    options.parameters,
    click.option("--backend", default="native", metavar="B", help="As for `clbf verify`."),
    options.timeout(DEFAULT_TIMEOUT, "Seconds for each obligation."),
    options.jobs,
)
"""The arguments of `Job`."""

run_options = _together(
    click.option(
        "--from",
        "starts",
        metavar="STATE",
        multiple=True,
        help="A start, as `1,0` or `x=pi/2,v=0`. May be repeated.",
    ),
    click.option(
        "--runs",
        type=click.IntRange(0, 10_000),
        metavar="N",
        help="Start from N samples of C and of its boundary.",
    ),
    click.option("--seed", type=click.IntRange(0), default=0, metavar="S", help="Of the samples."),
    _number("--duration", "T", None, "Of each run. By default the feedback runs until W is 1e-9."),
    click.option(
        "--nominal",
        metavar="INPUT",
        help="Run the safety filter on this input, as `1` or `u=1-x`, in place of the feedback.",
    ),
)


class Job:
    """A loaded spec. Verifying waits, so that a fault in an option is reported at once."""

    def __init__(
        self,
        spec: str,
        gain: float,
        rate: float,
        parameters: dict[str, str],
        backend: str,
        timeout: float,
        jobs: int,
    ) -> None:
        self.model = load(spec, parameters=parameters)._model
        self._spec, self._gain, self._rate, self._jobs = spec, gain, rate, jobs
        self._settings = Settings(backend, timeout=timeout)

    def protect_spec(self, output: str) -> None:
        if Path(output).exists() and Path(output).samefile(self._spec):
            raise UsageError("the output would overwrite the spec; name another file")

    def verify(self) -> Findings:
        with open_executor(self._jobs, None) as executor, StatusLine() as status:
            result = Verification(
                self.model, self._settings, executor, lambda name, *_: status.show(name)
            ).run()
        for warning in result.warnings:
            click.echo(warning, err=True)
        return result

    def controller(self, result: Findings) -> Controller:
        return Controller(result, gain=self._gain, rate=self._rate, unverified=True)


@dataclass(frozen=True)
class Plan:
    """The runs that the options ask for."""

    starts: Sequence[Floats]
    samples: int
    duration: float | None
    nominal: "Nominal | None"

    def carry_out(self, controller: Controller, samples: Floats) -> list["Run"]:
        starts, runs = [*self.starts, *samples], []
        with StatusLine() as status:
            for number, start in enumerate(starts, 1):
                status.show(f"run {number} of {len(starts)}")
                runs.append(
                    controller.simulate(start, duration=self.duration, nominal=self.nominal)
                )
        return runs


def plan(
    model: Model, starts: Sequence[str], samples: int, duration: float | None, nominal: str | None
) -> Plan:
    if starts or samples or nominal is not None:
        require_barrier(model)
    rest = dict(zip(model.states, floats(model.equilibrium.state), strict=True))
    states = [np.array([*(rest | coordinates(model, "--from", text)).values()]) for text in starts]
    return Plan(states, samples, duration, None if nominal is None else _nominal(model, nominal))


def _nominal(model: Model, text: str) -> "Nominal":
    given = formulas(model, "--nominal", text, model.inputs)
    rest = dict(zip(model.inputs, model.equilibrium.input, strict=True))
    evaluate = Evaluator(list((rest | given).values()), model.states)
    return lambda t, x: evaluate(x)
