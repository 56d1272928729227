"""Writing outputs whole or not at all."""

import os
import secrets
import stat
from pathlib import Path


def write_whole(path: str | Path, content: str | bytes) -> None:
    """Replaces a file in one step, and makes its folder. A device or a pipe is written to."""
    data = content.encode() if isinstance(content, str) else content
    given = Path(path)
    if given.exists() and not given.is_file():
        given.write_bytes(data)
        return
    target = given.resolve()
    draft = target.with_name(f".clbf-{secrets.token_hex(6)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    except OSError as failure:
        raise OSError(failure.errno, failure.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def create_whole(path: str | Path, content: str | bytes) -> None:
    """As `write_whole`, but raises `FileExistsError` rather than replace anything."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.touch(exist_ok=False)  # Claims the name in one step.
    try:
        write_whole(target, content)
    except BaseException:
        target.unlink()
        raise
