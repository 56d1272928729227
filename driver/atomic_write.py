"""Writing outputs whole or not at all."""

import errno
import os
import secrets
import stat
import sys
from pathlib import Path

_MAX_LINKS = 40


def is_stream(path: str | Path) -> bool:
    """Whether it is written to as it is: a device, a pipe, or whatever /dev/stdout leads to."""
    return _descriptor(path) is not None or (Path(path).exists() and not Path(path).is_file())


def require_writable(path: str | Path) -> None:
    """Raises `PermissionError` for a read-only file, which its folder would let us replace."""
    if is_stream(path) or not Path(path).exists():
        return
    # The superuser has access to any file, but has marked this one for a reason.
    if not (os.access(path, os.W_OK) and Path(path).stat().st_mode & 0o222):
        raise PermissionError(errno.EACCES, "it is read-only, so it is left as it is", str(path))


def _descriptor(path: str | Path) -> int | None:
    """The open file that a path such as /dev/stdout or /dev/fd/3 stands for."""
    folders = {os.path.realpath(name) for name in ("/dev/fd", "/proc/self/fd")}
    link = Path(path)
    for _ in range(_MAX_LINKS):
        if link.name.isdecimal() and os.path.realpath(link.parent) in folders:
            return int(link.name)
        if not link.is_symlink():
            return None
        link = link.parent / link.readlink()
    raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))


def _write_stream(path: str | Path, data: bytes) -> None:
    """A descriptor is not opened again, as that would truncate a file that it appends to."""
    if (descriptor := _descriptor(path)) is None:
        Path(path).write_bytes(data)
        return
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    try:
        with open(descriptor, "wb", closefd=False) as file:
            file.write(data)
    except OSError as failure:
        raise OSError(failure.errno, failure.strerror, str(path)) from None


def write_whole(path: str | Path, content: str | bytes) -> None:
    """Replaces a file in one step, and makes its folder. A stream is written to."""
    data = content.encode() if isinstance(content, str) else content
    if is_stream(path):
        _write_stream(path, data)
        return
    require_writable(path)
    target = Path(path).resolve()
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
