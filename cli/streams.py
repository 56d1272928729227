"""Standard streams that cannot fail on a character, or at exit."""

import codecs
import io
import os
import sys
import unicodedata

_SIGNS = {"≤": "<=", "≥": ">=", "−": "-", "·": "*", "×": "*", "→": "->", "≈": "~", "′": "'"}


def _respell(failure: UnicodeError) -> tuple[str, int]:
    assert isinstance(failure, UnicodeEncodeError)
    return "".join(map(_in_ascii, failure.object[failure.start : failure.end])), failure.end


def _in_ascii(character: str) -> str:
    match unicodedata.name(character, "").split():
        case ["GREEK", "SMALL", "LETTER", letter]:
            return letter.lower()
        case ["GREEK", "CAPITAL", "LETTER", letter]:
            return letter.title()
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


def spell_out_what_cannot_be_encoded() -> None:
    """On a terminal that has no α, it prints as `alpha`."""
    codecs.register_error("clbf.respell", _respell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="clbf.respell")


def flush() -> None:
    """Raises `OSError` once if output is lost. Python would raise it again at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
            raise
