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
    """What was decided about one spec. Get one from `verify`. `result["cbf"]` is one obligation.

    Attributes
    ----------
    verdict : Verdict
        The worst of the obligations.
    complete : bool
        False if `only` left some out. The spec is proved only if this is true and it is verified.
    obligations : tuple of ObligationResult
        In the order of the report.
    band, scale : float or None
        ε, as given or found, and α if `scale` is verified.
    spec : str
        The spec's name.
    warnings : tuple
        Each can be printed.
    """

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        return result_html(self)

    def write_certificate(self, path: str | Path) -> None:
        """Saves the evidence for each verdict, for `clbf.check` or `clbf check` to replay.

        Parameters
        ----------
        path : str or Path
            The file, which is written whole or not at all.

        Examples
        --------
        >>> result.write_certificate("toy.cert")
        >>> clbf.check(problem, "toy.cert").status
        'proved'
        """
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
        """The feedback law and the safety filter that the proof vouches for.

        Parameters
        ----------
        gain : float, optional
            The law is made from gain·W.
        rate : float, optional
            The filter holds dot(h) <= rate·(1 - h). By default it is the spec's, or else 1.
        law : {"lqr", "sontag"}, optional
            By default "lqr" if the spec has a `period` and a `lyapunov`.
        unverified : bool, optional
            Gives a controller with no guarantee, even if the spec is not verified.

        Returns
        -------
        Controller

        Raises
        ------
        UsageError
            Unless every obligation is verified, or `unverified` waives that.

        Examples
        --------
        >>> result.controller(rate=5).inputs
        ('u',)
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
        view: str | None = None,
    ) -> "Figure":
        """The figure of `clbf plot`.

        Parameters
        ----------
        planes : list of pairs of str, optional
            The states on the axes of each panel.
        at : dict, optional
            From a state to the value at which a slice holds it.
        boxes : str, optional
            An obligation whose proof to draw.
        runs : list of Run, optional
            To draw in place of the default ones.
        controller : Controller, optional
            In place of the default one.
        view : {"projection", "slice"}, optional
            For more than two states. By default a slice if there is a counterexample.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> result.plot(runs=[controller.simulate([1, 2])]).savefig("toy.png")
        """
        from clbf.plotting.plot_result import plot
        from clbf.plotting.runs import Runs

        return plot(self, planes, at, boxes, None if runs is None else Runs(runs), controller, view)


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
    """Decides the obligations of a problem.

    Parameters
    ----------
    problem : Problem
        From `load`, `loads` or `define`.
    backend : str, optional
        One of those that `clbf backends` lists.
    encoding : str, optional
        How the inputs are eliminated for a solver. By default, as suits the backend.
    solver_command : str, optional
        Any SMT-LIB solver, as the backend.
    only : str or list of str, optional
        The obligations to decide. By default all.
    timeout : float, optional
        Seconds for each obligation.
    jobs : int, optional
        The processes that share the work. A script needs no `__main__` guard.
    scheduler : str, optional
        The address of a Dask cluster, to share the work instead.

    Returns
    -------
    Result

    Raises
    ------
    SpecError
        If there is nothing to prove.
    UsageError
        For a request that cannot be met.

    Examples
    --------
    >>> print(clbf.verify(clbf.load("examples/toy.clbf")).verdict)
    verified
    >>> weak = clbf.verify(clbf.load("examples/toy_weak.clbf"), only="cbf")
    >>> sorted(weak["cbf"].counterexample.state)
    ['x1', 'x2']
    """
    if not isinstance(problem, Problem):
        raise TypeError("verify takes a Problem: use verify(load(path)) or verify(loads(text))")
    names = (only,) if isinstance(only, str) else tuple(only or ())
    settings = Settings(backend, encoding, solver_command, names, timeout)
    with open_executor(jobs, scheduler, timeout) as executor:
        return Result(**vars(Verification(problem._model, settings, executor).run()))
