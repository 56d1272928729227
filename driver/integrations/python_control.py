"""A spec's plant, feedback and safety filter as systems of python-control.

Their signals bear the spec's names, so `control.interconnect` joins them by itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.numeric_model import NumericModel
from clbf.controller import Controller
from clbf.errors import UsageError
from clbf.integrations.sampling_time import uncovered_sampling
from clbf.problem import Problem

try:
    import control
except ModuleNotFoundError as failure:
    raise ModuleNotFoundError(
        "python-control is not installed: run `pip install 'clbf[control]'`", name="control"
    ) from failure

__all__ = ["controller_system", "filter_system", "plant_system"]


def plant_system(problem: Problem, *, name: str | None = None) -> Any:
    """The dynamics of a spec, in continuous time.

    Parameters
    ----------
    problem : Problem
    name : str, optional
        Of the system.

    Returns
    -------
    control.NonlinearIOSystem
        From the inputs and then the disturbances to the states. It does not limit its inputs.

    Examples
    --------
    >>> from clbf.integrations.python_control import plant_system
    >>> plant_system(problem).output_labels
    ['x1', 'x2']
    """
    plant, count = NumericModel(problem._model), len(problem.inputs)

    def update(t: float, x: Floats, given: Floats, params: Any) -> Floats:
        x, given = np.asarray(x, dtype=float), np.asarray(given, dtype=float)
        return plant.velocity(x, given[:count], given[count:])

    states, inputs = [*problem.states], [*problem.inputs, *plant.model.disturbances.names]
    return control.NonlinearIOSystem(
        update, None, states=states, inputs=inputs, outputs=states, dt=0, name=name
    )


def controller_system(
    controller: Controller, *, dt: float | None = None, name: str | None = None
) -> Any:
    """The feedback, as a system with no state of its own.

    Parameters
    ----------
    controller : Controller
    dt : float, optional
        0 for continuous time, or a sampling time, which the spec's `period` must cover. By default
        the system takes the time base of those that it is joined with, unchecked.
    name : str, optional
        Of the system.

    Returns
    -------
    control.NonlinearIOSystem
        From the spec's states to its inputs.

    Examples
    --------
    >>> import control
    >>> from clbf.integrations.python_control import controller_system, plant_system
    >>> parts = [plant_system(problem), controller_system(controller)]
    >>> control.interconnect(parts, inplist=[], outlist=["x1", "x2"]).nstates
    2
    """
    return _static(controller, controller, controller.states, dt, name)


def filter_system(
    controller: Controller, *, dt: float | None = None, name: str | None = None
) -> Any:
    """The safety filter, as a system with no state of its own.

    Parameters
    ----------
    controller : Controller
    dt : float, optional
        As for `controller_system`.
    name : str, optional
        Of the system.

    Returns
    -------
    control.NonlinearIOSystem
        From the spec's states, and then `NAME_nominal` for each of its inputs, to those inputs.

    Examples
    --------
    >>> from clbf.integrations.python_control import filter_system
    >>> filter_system(controller).input_labels
    ['x1', 'x2', 'u_nominal']
    """
    count, signals = len(controller.states), [*controller.states]
    for label in (f"{u}_nominal" for u in controller.inputs):
        while label in (*signals, *controller.inputs, *controller.disturbances):
            label += "_"
        signals.append(label)
    return _static(controller, lambda y: controller.filter(y[:count], y[count:]), signals, dt, name)


def _static(
    controller: Controller,
    law: Callable[[Floats], Floats],
    signals: Sequence[str],
    dt: float | None,
    name: str | None,
) -> Any:
    if not controller.inputs:
        raise UsageError("the spec has no `input`, so the system would have no output")
    if dt is True or (dt is not None and not 0 <= dt < np.inf):
        raise UsageError(f"dt must be 0, a sampling time or None, not {dt}")
    if dt and (reason := uncovered_sampling(controller, dt)):
        raise UsageError(reason)
    return control.NonlinearIOSystem(
        None,
        lambda t, x, given, params: law(given),
        inputs=[*signals],
        outputs=[*controller.inputs],
        dt=dt,
        name=name,
    )
