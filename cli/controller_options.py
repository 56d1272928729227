"""What `simulate`, `plot` and `export` share: a spec that is verified first, and its runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from clbf.atomic_write import require_writable
from clbf.cli import options
from clbf.cli.expression_options import coordinates, formulas
from clbf.cli.terminal import StatusLine
from clbf.compiler.frontend.model import Model
from clbf.compiler.symbolic.expr import Expr, const
from clbf.compiler.symbolic.float_evaluation import Evaluator, Floats, floats
from clbf.control.controller_design import CHOICES, Tuning, check_law
from clbf.control.disturbing import KINDS, Disturbance
from clbf.control.float_sets import searched
from clbf.control.hostile import WORST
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
    _number(
        "--rate",
        "R",
        None,
        "The safety filter holds dot(h) <= R·(1 - h); default the spec's, or 1.",
    ),
    click.option(
        "--law",
        type=click.Choice(CHOICES),
        help="The feedback. By default lqr if the spec has a period, and else sontag.",
    ),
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
        help="Run the safety filter on this input, as `1`, `u=1-x` or `worst`, not the feedback.",
    ),
    _number("--period", "T", None, "Hold the input for this long. By default the spec's period."),
    click.option(
        "--disturbance",
        metavar="D",
        help="`worst` (the default), `random`, or values as `0.1` or `d=0.1*sin(x)`.",
    ),
)


class Job:
    """A loaded spec. Verifying waits, so that a fault in an option is reported at once."""

    def __init__(
        self,
        spec: str,
        gain: float,
        rate: float | None,
        law: str | None,
        parameters: dict[str, str],
        backend: str,
        timeout: float,
        jobs: int,
    ) -> None:
        self.model = load(spec, parameters=parameters)._model
        check_law(self.model, law)
        self._spec, self._tuning, self._jobs = spec, Tuning(gain, rate, law), jobs
        self._settings = Settings(backend, timeout=timeout)

    def protect_spec(self, output: str) -> None:
        if Path(output).exists() and Path(output).samefile(self._spec):
            raise UsageError("the output would overwrite the spec; name another file")
        require_writable(output)

    def verify(self) -> Findings:
        with open_executor(self._jobs, None) as executor, StatusLine() as status:
            result = Verification(
                self.model, self._settings, executor, lambda name, *_: status.show(name)
            ).run()
        for warning in result.warnings:
            click.echo(warning, err=True)
        return result

    def controller(self, result: Findings) -> Controller:
        return Controller(result, **vars(self._tuning), unverified=True)


@dataclass(frozen=True)
class Plan:
    """The runs that the options ask for."""

    starts: Sequence[Floats]
    samples: int
    duration: float | None
    nominal: "Nominal | str | None"
    period: float | None = None
    disturbance: Disturbance = "worst"
    seed: int = 0

    def carry_out(self, controller: Controller, samples: Floats) -> list["Run"]:
        starts, runs = [*self.starts, *samples], []
        with StatusLine() as status:
            for number, start in enumerate(starts, 1):
                status.show(f"run {number} of {len(starts)}")
                runs.append(
                    controller.simulate(
                        start,
                        duration=self.duration,
                        nominal=self.nominal,
                        period=self.period,
                        disturbance=self.disturbance,
                        seed=self.seed + number,
                    )
                )
        return runs


def plan(
    model: Model,
    starts: Sequence[str],
    samples: int,
    duration: float | None,
    nominal: str | None,
    period: float | None,
    disturbance: str | None,
    seed: int,
) -> Plan:
    if starts or samples or nominal is not None:
        require_barrier(model)
    rest = dict(zip(model.states, floats(model.equilibrium.state), strict=True))
    states = [np.array([*(rest | coordinates(model, "--from", text)).values()]) for text in starts]
    wish = None if nominal is None else _nominal(model, nominal)
    driven = "worst" if disturbance is None else _disturbance(model, disturbance)
    return Plan(states, samples, duration, wish, period, driven, seed)


def _nominal(model: Model, text: str) -> "Nominal | str":
    """If the spec has a `let worst`, that is meant."""
    resting = dict(zip(model.inputs, model.equilibrium.input, strict=True))
    try:
        return _signal(model, "--nominal", text, resting)
    except UsageError:
        if text != WORST:
            raise
        return text


def _disturbance(model: Model, text: str) -> Disturbance:
    if not model.disturbances.names:
        raise UsageError("--disturbance needs a spec that has a `disturbance`")
    if text in KINDS:
        return text
    centre = map(const, searched(model.disturbances.factors).centre)
    defaults = dict(zip(model.disturbances.names, centre, strict=True))
    return _signal(model, "--disturbance", text, defaults)


def _signal(model: Model, option: str, text: str, defaults: Mapping[str, Expr]) -> "Nominal":
    given = formulas(model, option, text, list(defaults))
    evaluate = Evaluator(list({**defaults, **given}.values()), model.states)
    return lambda t, x: evaluate(x)
