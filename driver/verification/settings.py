"""What the user asks of a verification: the backend, the obligations and the time."""

from dataclasses import dataclass

from clbf.backends.protocol import ENCODINGS, Backend
from clbf.backends.registry import get_backend
from clbf.compiler.frontend.model import Model
from clbf.compiler.obligations import obligation_names
from clbf.errors import UsageError
from clbf.grammar.diagnostics import did_you_mean

DEFAULT_TIMEOUT = 120.0


@dataclass(frozen=True)
class Settings:
    backend: str = "native"
    encoding: str | None = None
    solver_command: str | None = None
    only: tuple[str, ...] = ()
    timeout: float = DEFAULT_TIMEOUT

    @property
    def starts_native(self) -> bool:
        """Whether the native prover is the first to be asked."""
        return self.backend in ("native", "auto") and not (self.encoding or self.solver_command)

    def open_backend(self) -> Backend:
        if not self.timeout > 0:
            raise UsageError("the time-out must be a positive number of seconds")
        if self.encoding not in (None, *ENCODINGS):
            raise UsageError(f"the encoding must be one of {', '.join(ENCODINGS)}")
        try:
            backend = get_backend(self.backend, self.solver_command)
        except LookupError as failure:
            raise UsageError(str(failure)) from None
        if not (status := backend.availability()).installed:
            raise UsageError(f"the backend `{backend.name}` cannot be used: {status.advice}")
        return backend

    def selection(self, model: Model) -> list[str]:
        """The obligations to decide. Raises `SpecError` if the spec has none."""
        names = obligation_names(model)
        for name in self.only:
            if name not in names:
                hint = did_you_mean(name, names) or f"it has {', '.join(names)}"
                raise UsageError(f"{model.spec.source.name} has no obligation `{name}`; {hint}")
        return [name for name in names if name in self.only or not self.only]
