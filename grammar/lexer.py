"""Text to statements of tokens. A token's value is its plain spelling; its place is as typed.

The types are NAME, NUMBER, RELATION, SYMBOL, FILE and STRAY, which is whatever has no meaning.
"""

import re
import unicodedata
from collections.abc import Iterator

from lark import Token

from clbf.grammar.diagnostics import Source, Span, error
from clbf.grammar.limits import MAX_TOKENS

STATEMENTS = {
    "let": "let NAME = EXPR",
    "state": "state x, y in [LO, HI]`, and perhaps then `assumed` or `periodic",
    "input": "input u in [LO, HI]`, `input u, v in ball(R)`, `input u, v where A <= B` or `input u",
    "disturbance": "disturbance d in [LO, HI]` or `disturbance d, e in ball(R)",
    "equilibrium": "equilibrium x = VALUE, u = VALUE",
    "safe": "safe A <= B",
    "cut": "cut A <= B",
    "assume": "assume A <= B",
    "initial": "initial A <= B",
    "unsafe": "unsafe A <= B",
    "barrier": "barrier A <= B`, `barrier A <= B gains [K]` or `barrier softmax(TAU)",
    "lyapunov": "lyapunov EXPR",
    "band": "band EPS",
    "rate": "rate R",
    "period": "period T",
    "target": "target A <= B",
    "claim": "claim NAME: forall COND exists ROWS",
}
"""The keyword that opens each statement, and the statement's form."""
CLOSERS = {"(": ")", "[": "]"}
LINE_SEPARATORS = "\v\f\x1c\x1d\x1e\x85\u2028\u2029"
"""Some editors break the line at these, and some do not."""

_SPELLINGS = {
    "-": "− – ‐ ‑",
    "*": "· × ⋅ ∙ ∗ .*",
    "/": "÷ ∕ ⁄ ./",
    "^": "** .^",
    "'": "′ ’ ‘ ´ ʹ ʼ",
    "<=": "≤ ⩽ ≦",
    ">=": "≥ ⩾ ≧",
    "pi": "π 𝜋",
    "in": "∈",
    "and": "∧",
    "forall": "∀",
    "exists": "∃",
}
_PLAIN = {other: plain for plain, others in _SPELLINGS.items() for other in others.split()}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED + "⁺⁻", "0123456789+-")
# Python counts these as letters: raised digits, fractions, primes, a caret and blank fillers.
_NO_LETTERS = _RAISED + "¼-¾⅐-⅟ʹʼˆ\u115f\u1160\u3164\uffa0"
_ACCENTS = "\u0300-\u034e\u0350-\u036f\u20d0-\u20ef"
# Spaces of any width. Word puts U+2061 between a function and its argument.
_BLANK = rf"(?:[^\S\n{LINE_SEPARATORS}]|[\u200b\u2060\u2061\ufeff])"
_TOKEN = re.compile(
    rf"""{_BLANK}*+(?:
      (?P<NEWLINE> [{LINE_SEPARATORS}]*+(?:\n\s*|\Z) | \A\s+ )
    | (?P<COMMENT> \#[^\n{LINE_SEPARATORS}]* )
    | (?P<FILE> ["“„][^"“”\n{LINE_SEPARATORS}]*+["“”] )
    | (?P<NUMBER> (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:[eE][-+−–]?[0-9]+)? )
    | (?P<NAME> [^\W\d{_NO_LETTERS}] (?:[^\W{_NO_LETTERS}]|[{_ACCENTS}])* | [∈∧∀∃] )
    | (?P<RAISED> [⁺⁻]?[{_RAISED}]+ )
    | (?P<STRAY> (?:%|//|[{LINE_SEPARATORS}])[^\n]* | =[<>] | [!~:]= | <> | && | \|\| | \.\.\. )
    | (?P<SYMBOL> [<>=]= | \*\* | \.[*/^] | . )
    )""",
    re.VERBOSE,
)
_TYPES = dict.fromkeys(("<", "<=", "==", ">=", ">"), "RELATION")
_TYPES |= dict.fromkeys("+-*/^'=,:()[]", "SYMBOL")


def span_of(source: Source, first: Token, last: Token | None = None) -> Span:
    return Span(source, first.start_pos or 0, (first if last is None else last).end_pos or 0)


def statements(source: Source) -> Iterator[list[Token]]:
    """The tokens of each line, with lines joined while a bracket is open."""
    tokens: list[Token] = []
    depth = 0
    for line in _lines(source):
        if tokens and (depth <= 0 or _opens_statement(line)):
            yield tokens
            tokens, depth = [], 0
        tokens += line
        depth += sum((token in CLOSERS) - (token in (")", "]")) for token in line)
        while depth <= 0 and tokens and tokens[-1] == ";":
            tokens.pop()
    if tokens:
        yield tokens


def _opens_statement(line: list[Token]) -> bool:
    """Whether a line cannot go on from another, so that a bracket before it was left open."""
    if len(line) < 2 or line[1] == "and":
        return False
    if line[0] == "[" and "]'=" in "".join(line):
        return True
    return line[1] == "'" or (line[0] in STATEMENTS and line[1].type in ("NAME", "NUMBER"))


def _lines(source: Source) -> Iterator[list[Token]]:
    line: list[Token] = []
    count, after_raised = 0, False
    for match in _TOKEN.finditer(source.text):
        kind = str(match.lastgroup)
        if kind == "COMMENT":
            continue
        if kind == "NEWLINE":
            if line:
                yield line
            line = []
            continue
        start, end = match.span(kind)
        tokens = _plain(kind, match[kind])
        if after_raised and tokens[0][1] == "^":
            tokens = [("STRAY", "^")]  # x²^3 reads as (x^2)^3, and x^2^3 is x^(2^3).
        after_raised = kind == "RAISED"
        line += (Token(*token, start_pos=start, end_pos=end) for token in tokens)
        if (count := count + len(tokens)) > MAX_TOKENS:
            message = f"a spec may have at most {MAX_TOKENS:,} names, numbers and symbols"
            raise error(Span(source, start, end), message, "name what is repeated with `let`")


def _plain(kind: str, text: str) -> list[tuple[str, str]]:
    """The type and the plain spelling of the tokens that a piece of text stands for."""
    match kind:
        case "NUMBER":
            return [(kind, text.replace("−", "-").replace("–", "-"))]
        case "NAME":
            return [(kind, _PLAIN.get(text) or unicodedata.normalize("NFC", text))]
        case "RAISED":
            digits = text.translate(_LOWERED)
            sign = [("SYMBOL", digits[0])] if digits[0] in "+-" else []
            return [("SYMBOL", "^"), *sign, ("NUMBER", digits.lstrip("+-"))]
        case "SYMBOL":
            symbol = _PLAIN.get(text, text)
            return [(_TYPES.get(symbol, "STRAY"), symbol)]
    return [(kind, text)]
