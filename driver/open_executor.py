"""Opens the executor that `--jobs` or `--scheduler` asks for."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from clbf.backends.executors import Cluster, Executor, InProcess, Processes
from clbf.errors import UsageError


@contextmanager
def open_executor(jobs: int = 1, scheduler: str | None = None) -> Iterator[Executor]:
    if jobs < 1:
        raise UsageError("the number of jobs must be at least 1")
    if scheduler is None and jobs == 1:
        yield InProcess()
        return
    with closing(Processes(jobs) if scheduler is None else _connect(scheduler)) as executor:
        yield executor


def _connect(address: str) -> Cluster:
    try:
        return Cluster(address)
    except ImportError:
        raise UsageError("a scheduler needs Dask: pip install 'clbf[dask]'") from None
    except (OSError, ValueError) as failure:
        raise UsageError(f"cannot reach a Dask scheduler at {address}: {failure}") from None
