"""Files to text, in the encodings that editors write."""

import codecs
import os
import re
from pathlib import Path

from clbf.grammar.diagnostics import Source, Span, SpecError, error
from clbf.grammar.limits import MAX_FILE_SIZE

# The mark of UTF-32 LE begins with that of UTF-16 LE, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x1a\x1c-\x1f]")


def read_text(path: str | Path) -> str:
    """Raises `SpecError`. Outside comments, a byte that is not UTF-8 is left for the parser."""
    name = str(path)
    try:
        if Path(path).is_dir():
            raise _refusal(name, "this is a folder, not a spec", "name a `.clbf` file in it")
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_SIZE + 1)
    except FileNotFoundError:
        meant = os.path.isfile(f"{name}.clbf")
        hint = f"did you mean `{name}.clbf`?" if meant else "`clbf new FILE` starts one"
        raise _refusal(name, "cannot read: no such file", hint) from None
    except SpecError:
        raise
    except (OSError, ValueError) as failure:
        raise _refusal(name, f"cannot read: {getattr(failure, 'strerror', failure)}") from None
    if len(data) > MAX_FILE_SIZE:
        raise _refusal(name, f"a spec may have at most {MAX_FILE_SIZE:,} bytes")
    text = _decode(data)
    if text is None or "\0" in text or len(_CONTROL.findall(text)) > 2 + len(text) / 50:
        hint = "save the spec as UTF-8 text"
        if text and text.count("\0") == 1:
            line = len(text[: text.index("\0") + 1].splitlines())
            hint = f"if it is a spec, delete the NUL byte on line {line}"
        raise _refusal(name, "this is a binary file, not a spec", hint)
    return text


def source_of(text: str, name: str) -> Source:
    """The text without a byte-order mark, and with one kind of line end."""
    if len(text) > MAX_FILE_SIZE:
        raise _refusal(name, f"a spec may have at most {MAX_FILE_SIZE:,} characters")
    return Source(name, re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff")))


def _refusal(name: str, message: str, hint: str = "") -> SpecError:
    return error(Span(Source(name, ""), 0, 0), message, hint)


def _decode(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if not encoding and max(even, odd) > len(data) / 8:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding:
        try:
            return data.decode(encoding)
        except UnicodeError:
            return None
    # A code page is a guess, so it is made only where it cannot change the meaning: in comments,
    # and for 0xA0, the non-breaking space of every Windows and ISO code page.
    text = data.decode("utf-8", "surrogateescape").replace("\udca0", "\xa0")
    legacy = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}
    return re.sub(r"#[^\r\n]*", lambda comment: comment[0].translate(legacy), text)
