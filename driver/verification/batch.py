"""Many specs at once, each whole on one worker."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any

from clbf.backends.executors import Executor, InProcess
from clbf.problem import Problem, loads
from clbf.results import Findings
from clbf.verification.run import Progress, Verification
from clbf.verification.settings import Settings


def verify_all(
    problems: Sequence[Problem],
    parameters: Mapping[str, str],
    settings: Settings,
    executor: Executor,
    progress: Progress | None,
) -> Iterator[Findings]:
    """In order. With fewer specs than workers, the workers share each proof instead."""
    models = [problem._model for problem in problems]
    # An external solver runs here, where a time-out or Ctrl-C can kill it.
    external = settings.backend != "native" or settings.solver_command
    if external or not 1 < executor.workers <= len(models):
        yield from (Verification(model, settings, executor, progress).run() for model in models)
        return
    if hasattr(executor, "longest_task"):
        executor.longest_task = settings.timeout * max(len(settings.selection(m)) for m in models)
    sources = [model.spec.source for model in models]
    futures = [executor.submit(_verify, s.text, s.name, parameters, settings) for s in sources]
    for model, future in zip(models, futures, strict=True):
        try:
            yield Findings(**future.result(), _model=model)
        except BrokenExecutor:
            yield Verification(model, settings, InProcess(), progress).run()


def _verify(
    text: str, name: str, parameters: Mapping[str, str], settings: Settings
) -> dict[str, Any]:
    """A syntax tree may be too deep to pickle, so the text travels and the model stays behind."""
    model = loads(text, name, parameters=parameters)._model
    fields = vars(Verification(model, settings, InProcess()).run())
    return {key: value for key, value in fields.items() if key != "_model"}
