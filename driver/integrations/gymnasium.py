"""A Gymnasium wrapper that passes an agent's actions through the safety filter."""

import warnings
from collections.abc import Callable
from numbers import Real
from typing import Any, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

from clbf.compiler.symbolic.float_evaluation import Floats
from clbf.control.float_sets import bounding_box
from clbf.control.runtime.feedback import vectors
from clbf.controller import Controller
from clbf.errors import UsageError
from clbf.integrations.sampling_time import uncovered_sampling

try:
    import gymnasium
except ModuleNotFoundError as failure:
    raise ModuleNotFoundError(
        "Gymnasium is not installed: run `pip install 'clbf[gymnasium]'`", name="gymnasium"
    ) from failure

__all__ = ["SafetyFilter"]
_SINGLE = 2.0**-23
"""The bounds of a space are often rounded to single precision."""


class SafetyFilter(gymnasium.Wrapper[Any, Any, Any, Any], gymnasium.utils.RecordConstructorArgs):
    """Gives the environment the filter's input in place of each action.

    The spaces and the rewards stay as they are. `info["safety_filter"]` has `covered`, whether the
    guarantee covers the new state, and `barrier`, its h. After a step it also has `intervened`,
    the agent's action as `nominal`, and the action that was `applied`.

    Parameters
    ----------
    env : gymnasium.Env
        Its actions are a `Box` of the spec's inputs, in their order and their units. If it has a
        time step `dt`, the spec's `period` must cover that.
    controller : Controller
    state : function, optional
        From an observation to the spec's states. By default the observation is the state.

    Examples
    --------
    >>> import gymnasium
    >>> from clbf.integrations.gymnasium import SafetyFilter
    >>> spec = '''
    ... state a in [-1, 1]
    ... state w in [-8, 8]
    ... input torque in [-2, 2]
    ... a' = w
    ... w' = 15*sin(a) + 3*torque
    ... barrier 25*a^2 + 8*a*w + w^2 <= 0.4
    ... period 0.05
    ... '''
    >>> controller = clbf.verify(clbf.loads(spec)).controller()
    >>> env = SafetyFilter(
    ...     gymnasium.make("Pendulum-v1"), controller, lambda y: [np.arctan2(y[1], y[0]), y[2]]
    ... )
    >>> env.reset(options={"x_init": 0.01, "y_init": 0.01})[1]["safety_filter"]["covered"]
    True
    """

    def __init__(
        self,
        env: gymnasium.Env[Any, Any],
        controller: Controller,
        state: Callable[[Any], ArrayLike] | None = None,
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, controller=controller, state=state, _disable_deepcopy=True
        )
        gymnasium.Wrapper.__init__(self, env)
        self.controller, self._state_of = controller, state
        self._state: Floats | None = None
        self._box = _action_box(env.action_space, controller)
        if state is None and env.observation_space.shape != (len(controller.states),):
            raise UsageError(
                f"an observation is not the state ({', '.join(controller.states)}); "
                "give `state`, a function from the one to the other"
            )
        step = getattr(env.unwrapped, "dt", None)
        reason = uncovered_sampling(controller, float(step) if isinstance(step, Real) else None)
        if reason and controller.period:
            raise UsageError(reason)
        if reason:
            warnings.warn(reason, stacklevel=2)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, info | {"safety_filter": self._observe(observation)}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call `reset` before `step`")
        nominal = np.array(action, dtype=float).reshape(self._box.shape)
        applied = self.controller.filter(self._state, nominal.ravel()).reshape(nominal.shape)
        # Rounding to the space's type would give an input that the filter has not seen.
        narrow = applied.astype(self._box.dtype)
        sent = narrow if np.array_equal(narrow, applied) else applied.copy()
        observation, reward, terminated, truncated, info = self.env.step(sent)
        intervened = not np.array_equal(applied, nominal)
        report = {"intervened": intervened, "nominal": nominal, "applied": applied}
        info = info | {"safety_filter": report | self._observe(observation)}
        return observation, reward, terminated, truncated, info

    def _observe(self, observation: Any) -> dict[str, Any]:
        given = self._state_of(observation) if self._state_of else observation
        self._state = x = vectors(np.ravel(given), len(self.controller.states), "the state").copy()
        covered, barrier = self.controller.covers(x), self.controller.barrier(x)
        return {"covered": bool(covered), "barrier": float(barrier)}


def _action_box(space: gymnasium.Space[Any], controller: Controller) -> gymnasium.spaces.Box:
    """An environment clips an action to its space, and that would undo the filter's work."""
    names = controller.inputs
    if not (
        isinstance(space, gymnasium.spaces.Box)
        and space.low.size == len(names)
        and space.low.dtype.kind == "f"
    ):
        raise UsageError(
            f"the actions must be a Box of the inputs ({', '.join(names)}), not {space}"
        )
    ranges = zip(names, *bounding_box(controller._design.plant.inputs), strict=True)
    for (name, lo, hi), low, high in zip(ranges, space.low.flat, space.high.flat, strict=True):
        low, high = float(low), float(high)
        if lo < low - _SINGLE * abs(low) or hi > high + _SINGLE * abs(high):
            raise UsageError(
                f"the spec lets {name} range over [{lo:g}, {hi:g}], but the environment takes "
                f"only [{low:g}, {high:g}]"
            )
    return space
