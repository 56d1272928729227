"""Opens the executor that `--jobs` or `--scheduler` asks for."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from clbf.backends.executors import Executor, InProcess, Processes
from clbf.errors import UsageError

if TYPE_CHECKING:
    from clbf.backends.cluster import Cluster


@contextmanager
def open_executor(
    jobs: int = 1, scheduler: str | None = None, timeout: float = 120.0
) -> Iterator[Executor]:
    """A cluster gets `timeout` seconds to come up with a worker."""
    if jobs < 1:
        raise UsageError("the number of jobs must be at least 1")
    if scheduler is None and jobs == 1:
        yield InProcess()
        return
    with closing(
        Processes(jobs) if scheduler is None else _connect(scheduler, timeout)
    ) as executor:
        yield executor


def _connect(address: str, timeout: float) -> "Cluster":
    from clbf.backends.cluster import Cluster, UnfitCluster

    if not timeout > 0:
        raise UsageError("the time-out must be a positive number of seconds")
    try:
        return Cluster(address, timeout)
    except ImportError:
        raise UsageError("a scheduler needs Dask: pip install 'clbf[dask]'") from None
    except UnfitCluster as failure:
        raise UsageError(str(failure)) from None
    except (OSError, ValueError) as failure:
        raise UsageError(f"cannot reach a Dask scheduler at {address}: {failure}") from None
