"""`verify`, and its `Result`: the way from a verdict to a certificate, controller or picture."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from clbf.atomic_write import write_whole
from clbf.open_executor import open_executor
from clbf.problem import Problem
from clbf.reporting.html import result_html
from clbf.reporting.text import render
from clbf.results import Findings
from clbf.verification.run import Verification
from clbf.verification.settings import DEFAULT_TIMEOUT, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from clbf.control.simulation import Run
    from clbf.controller import Controller


class Result(Findings):
    """What was decided about one spec. `result["cbf"]` is one obligation."""

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        return result_html(self)

    def write_certificate(self, path: str | Path) -> None:
        """Saves the evidence for each verdict, for `clbf.check` or `clbf check` to replay."""
        from clbf.certificates.write import certificate_of, encode

        write_whole(path, encode(certificate_of(self)))

    def controller(
        self,
        *,
        gain: float = 1.0,
        rate: float | None = None,
        law: str | None = None,
        unverified: bool = False,
    ) -> "Controller":
        """The feedback from gain·W, and the safety filter that holds dot(h) <= rate·(1 - h).

        The rate is by default the spec's, or else 1. `law` is `"lqr"` or `"sontag"`.
        Raises `UsageError` unless every obligation is verified, or `unverified` waives that.
        """
        from clbf.controller import Controller

        return Controller(self, gain=gain, rate=rate, law=law, unverified=unverified)

    def plot(
        self,
        *,
        planes: Sequence[tuple[str, str]] = (),
        at: Mapping[str, float] | None = None,
        boxes: str | None = None,
        runs: "Sequence[Run] | None" = None,
        controller: "Controller | None" = None,
    ) -> "Figure":
        """The figure of `clbf plot`: pairs of states, with the others held `at` some values.

        `boxes` names an obligation whose proof to draw. `runs` and `controller` have defaults.
        """
        from clbf.plotting.plot_result import plot

        return plot(self, planes, at, boxes, runs, controller)


def verify(
    problem: Problem,
    *,
    backend: str = "native",
    encoding: str | None = None,
    solver_command: str | None = None,
    only: str | Iterable[str] | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Result:
    """Decides every obligation, or those named in `only`, in up to `timeout` seconds each.

    `jobs` processes share the work, or the Dask cluster whose address is `scheduler`. Raises
    `SpecError` if there is nothing to prove, and `UsageError` for a request that cannot be met.
    """
    if not isinstance(problem, Problem):
        raise TypeError("verify takes a Problem: use verify(load(path)) or verify(loads(text))")
    names = (only,) if isinstance(only, str) else tuple(only or ())
    settings = Settings(backend, encoding, solver_command, names, timeout)
    with open_executor(jobs, scheduler, timeout) as executor:
        return Result(**vars(Verification(problem._model, settings, executor).run()))
