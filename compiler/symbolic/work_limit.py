"""A bound on the algebra that one spec can ask for, counted in steps so that machines agree."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_remaining: ContextVar[list[int] | None] = ContextVar("remaining", default=None)


class OverBudget(ArithmeticError):
    """The steps that `limited_to` allowed are spent."""


@contextmanager
def limited_to(steps: int) -> Iterator[None]:
    token = _remaining.set([steps])
    try:
        yield
    finally:
        _remaining.reset(token)


def spend(steps: int) -> None:
    """Free outside `limited_to`. A step is about the work of visiting one operand."""
    if remaining := _remaining.get():
        remaining[0] -= steps
        if remaining[0] < 0:
            raise OverBudget
