"""Where work runs: in this process or in a pool of processes. `cluster` adds Dask."""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from queue import SimpleQueue
from types import ModuleType
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

T = TypeVar("T")
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
"""A fork starts in milliseconds, but is safe on Linux alone."""


class Executor(Protocol):
    @property
    def workers(self) -> int: ...

    def submit(self, task: Callable[..., T], /, *args: Any) -> Future[T]:
        """The future raises `BrokenExecutor` if the task is lost with its worker."""


class InProcess:
    """Runs each task at once."""

    workers = 1

    def submit(self, task: Callable[..., T], /, *args: Any) -> Future[T]:
        future: Future[T] = Future()
        future.set_result(task(*args))
        return future


class Processes:
    """A pool on this machine. It starts with the first task, so that small work never pays.

    Each worker has a pipe of its own. The standard pool shares one, and hangs if a worker is killed
    in the middle of an answer.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._processes: list[Any] = []
        self._idle: SimpleQueue[Connection] = SimpleQueue()
        self._callers = ThreadPoolExecutor(workers)

    def submit(self, task: Callable[..., T], /, *args: Any) -> Future[T]:
        while len(self._processes) < self.workers:
            self._start()
        return self._callers.submit(self._call, pickle.dumps((task, args)))

    def close(self) -> None:
        self._callers.shutdown(wait=False, cancel_futures=True)
        for process in self._processes:
            process.kill()
            process.join()
        self._callers.shutdown()
        while not self._idle.empty():
            self._idle.get().close()

    def _start(self) -> None:
        import multiprocessing

        context: Any = multiprocessing.get_context(_START_METHOD)
        ours, theirs = context.Pipe()
        with theirs, _without_main():
            process = context.Process(target=_serve, args=(theirs,), daemon=True)
            process.start()
        self._processes.append(process)
        self._idle.put(ours)

    def _call(self, payload: bytes) -> Any:
        pipe = self._idle.get()
        try:
            pipe.send_bytes(payload)
            answer, failure = pipe.recv()
        except (EOFError, OSError):
            raise BrokenExecutor("a worker process has died") from None
        finally:
            self._idle.put(pipe)
        if failure:
            raise failure
        return answer


@contextmanager
def _without_main() -> Iterator[None]:
    """A spawned process would run the caller's script again, unless that had a `__main__` guard.

    No task comes from the script, so it is hidden while the process starts.
    """
    main = sys.modules["__main__"]
    sys.modules["__main__"] = main if _START_METHOD == "fork" else ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _serve(pipe: "Connection") -> None:
    """Leaves Ctrl-C to the parent, and ends with it however it ends."""
    import multiprocessing

    def follow() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow, daemon=True).start()
    with suppress(EOFError, OSError):
        while payload := pipe.recv_bytes():
            try:
                pipe.send((_run(payload), None))
            except Exception as failure:
                pipe.send((None, failure))


def _run(payload: bytes) -> Any:
    task, args = pickle.loads(payload)
    return task(*args)


class Shared(Generic[T]):
    """A value that many tasks need. It is pickled once, and unpickled once in each worker."""

    def __init__(self, value: T) -> None:
        self.value = value

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._pickled,)


@lru_cache(maxsize=4)
def _restore(pickled: bytes) -> Shared[Any]:
    return Shared(pickle.loads(pickled))
