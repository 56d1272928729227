"""A Dask cluster as an executor, on which no wait is without a limit."""

import asyncio
import hashlib
import logging
import os
import pickle
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")
_CONNECT_SECONDS, _CLOSE_SECONDS, _POLL_SECONDS = 10.0, 2.0, 0.25
_RESTART_SECONDS = 10.0
"""How long a cluster may be without a worker, as it is while Dask restarts its only one."""
_log = logging.getLogger("clbf")


class UnfitCluster(Exception):
    """The scheduler answers, but has no worker that can be used."""


@cache
def source_digest() -> str:
    """Tells apart two checkouts that bear one version number."""
    digest, root = hashlib.sha256(), Path(sys.modules["clbf"].__path__[0])
    for folder, folders, names in os.walk(root, followlinks=True):
        folders.sort()
        for name in sorted(names):
            if name.endswith((".py", ".lark")):
                digest.update(Path(folder, name).read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]


def _portable() -> tuple[Callable[[], str], Callable[[str, bytes], Any]]:
    """Local functions are pickled whole, so these run on a worker with any clbf, or with none."""

    def build() -> str:
        from importlib import import_module

        try:
            version = import_module("clbf").__version__
        except (ImportError, AttributeError):
            return "no clbf"
        try:
            source = import_module("clbf.backends.cluster").source_digest()
        except ImportError:
            return f"clbf {version}"
        return f"clbf {version} (source {source})"

    def run(expected: str, payload: bytes) -> Any:
        if (found := build()) != expected:
            raise RuntimeError(f"a worker has {found}, and this is {expected}")
        task, args = pickle.loads(payload)
        return task(*args)

    return build, run


class Cluster:
    """The scheduler runs a task again if its worker dies.

    Once the cluster has lost every worker or fallen silent, all futures raise `BrokenExecutor`,
    and their owners do the work themselves. The client lives in a thread of its own, which
    neither Ctrl-C nor the interpreter's exit waits for.
    """

    def __init__(self, address: str, timeout: float) -> None:
        """Waits up to `timeout` seconds for a worker.

        Raises `ImportError` without Dask, `OSError` or `ValueError` without a scheduler, and
        `UnfitCluster`.
        """
        from distributed import Client

        self.workers = 1
        self.longest_task = timeout
        """The seconds after which a cluster that answers no task is given up."""
        self._address, self._timeout = address, timeout
        self._identify, self._run = _portable()
        self._build = self._identify()
        self._client: Any = None
        self._pending: set[asyncio.Future[Any]] = set()
        self._last_answer, self._lost, self._has_warned = time.monotonic(), "", False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self._schedule(self._open(Client)).result()
        except BaseException:
            self.close()
            raise

    def submit(self, task: Callable[..., T], /, *args: Any) -> Future[T]:
        # Dask would search the arguments for its own collections, which is slow and not wanted.
        return self._schedule(self._call(pickle.dumps((task, args))))

    def close(self) -> None:
        with suppress(Exception):
            self._schedule(self._close()).result(_CLOSE_SECONDS)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(_CLOSE_SECONDS)
        if not self._thread.is_alive():
            self._loop.close()

    def _schedule(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    async def _open(self, connect: Callable[..., Any]) -> None:
        self._client = connect(
            self._address, timeout=_CONNECT_SECONDS, set_as_default=False, asynchronous=True
        )
        await _answer(self._client)
        if not await _answer(self._client.nthreads()):
            await self._wait_for_a_worker()
        for worker, found in (await _answer(self._client.run(self._identify))).items():
            if found != self._build:
                raise UnfitCluster(
                    f"the Dask worker at {worker} has {found}, and this is {self._build}; "
                    "install the same version of clbf on every machine"
                )
        self.workers = max(1, sum((await _answer(self._client.nthreads())).values()))
        self._watcher = asyncio.create_task(self._watch())

    async def _wait_for_a_worker(self) -> None:
        place = f"the Dask scheduler at {self._address}"
        _log.warning("waiting up to %g s for a worker to join %s", self._timeout, place)
        deadline = time.monotonic() + self._timeout
        demand = self._client.submit(int, pure=False)  # An adaptive cluster grows only for a task.
        while not await _answer(self._client.nthreads()):
            if time.monotonic() > deadline:
                raise UnfitCluster(
                    f"no worker joined {place} in {self._timeout:g} s; "
                    f"start one with `dask worker {self._address}`"
                )
            await asyncio.sleep(_POLL_SECONDS)
        demand.release()

    async def _call(self, payload: bytes) -> Any:
        if self._lost:
            raise BrokenExecutor(self._lost)
        if not self._pending:
            self._last_answer = time.monotonic()
        self._pending.add(answer := asyncio.ensure_future(self._remotely(payload)))
        try:
            return await answer
        except asyncio.CancelledError:
            raise BrokenExecutor(self._lost or "the task was cancelled") from None
        except Exception as failure:
            cause = f"{type(failure).__name__}: {failure}"
            if not self._has_warned:
                self._has_warned = True
                _log.warning("warning: a task failed on the cluster (%s), and is done here", cause)
            raise BrokenExecutor(cause) from None
        finally:
            self._pending.discard(answer)

    async def _remotely(self, payload: bytes) -> Any:
        result = await self._client.submit(self._run, self._build, payload, pure=False)
        self._last_answer = time.monotonic()
        return result

    async def _watch(self) -> None:
        staffed = time.monotonic()
        while not self._lost:
            await asyncio.sleep(_POLL_SECONDS)
            patience = min(self._timeout, _RESTART_SECONDS)
            with suppress(Exception):
                if await asyncio.wait_for(self._client.nthreads(), _RESTART_SECONDS):
                    staffed, patience = time.monotonic(), _RESTART_SECONDS
            silence = time.monotonic() - self._last_answer
            if time.monotonic() - staffed > patience:
                self._lost = "has no worker left"
            elif self._pending and silence > self.longest_task + _RESTART_SECONDS:
                self._lost = f"has finished no task for {silence:.0f} s"
        _log.warning(
            "warning: the Dask cluster at %s %s, so the rest is done here",
            self._address,
            self._lost,
        )
        for answer in self._pending:
            answer.cancel()

    async def _close(self) -> None:
        self._has_warned = True
        with suppress(Exception):
            await asyncio.wait_for(self._client.close(), _CLOSE_SECONDS / 2)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)


async def _answer(question: Awaitable[T]) -> T:
    try:
        return await asyncio.wait_for(question, _CONNECT_SECONDS + 1)
    except TimeoutError:
        raise TimeoutError(f"it, or a worker, gave no answer in {_CONNECT_SECONDS:g} s") from None
