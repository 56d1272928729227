"""Names the cause of a syntax error, and the mend. Nothing here decides what is accepted."""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import takewhile

from lark import Token

from clbf.grammar.diagnostics import Diagnostic, Source, Span, SpecError, did_you_mean, error
from clbf.grammar.lexer import CLOSERS, LINE_SEPARATORS, STATEMENTS, span_of
from clbf.grammar.syntax import ARGUMENT_COUNTS, FUNCTION_ALIASES, Node

_FUNCTIONS = (*ARGUMENT_COUNTS, *FUNCTION_ALIASES, "softmax", "ball")
_INNER_KEYWORDS = ("in", "ball", "where", "forall", "exists", "and", "gains", "assumed", "periodic")
_CONDITIONS = ("safe", "cut", "assume", "initial", "unsafe", "barrier", "target")
_CONTINUATION = "a statement goes on to the next line only while a bracket is open"
_STEP = r"[ktn] ?([-+] ?[0-9]+)?"
_NO_OR = (
    "the language has no `or`",
    "write one claim for each case, or `min(A, B) <= 0`; `initial` and `unsafe` lines make unions",
)
_FOREIGN = {
    word: advice
    for words, advice in {
        "or || ∨": _NO_OR,
        "not ! ~ ¬": ("the language has no `not`", "turn the comparison round"),
        "!= ~= <> ≠": (
            "there is no test for `not equal`",
            "write one claim with `<`, one with `>`",
        ),
        "&& &": ("`{}` is not an operator", "join comparisons with `and`"),
        "=<": ("`=<` is not a comparison", "write `<=`"),
        "=>": ("`=>` is not a comparison", "write `>=`; an implication is `forall A exists B`"),
        ":=": ("`:=` is not an operator", "write `let NAME = EXPR`"),
        "| ‖": ("bars are not brackets", "write `abs(x)`, or `norm([x, y])`"),
        "{ }": ("braces are not brackets", "group with `(` and `)`; a range is `[LO, HI]`"),
        ";": (
            "`;` may only end a line",
            "write one statement a line, and a matrix as `[[a, b], [c, d]]`",
        ),
        "... \\": ("`{}` has no meaning here", f"{_CONTINUATION}; LaTeX is not read"),
        "√": ("`√` does not say how far it reaches", "write `sqrt(...)`"),
        "∞": ("every number is finite", "give a state finite bounds; `input u` is unbounded"),
        "°": ("angles are in radians", "write `30*pi/180`"),
        "ˆ": ("`ˆ` is an accent", "write `^` for a power"),
        "½ ¼ ¾ ⅓ ⅔": ("`{}` is not a number here", "write a quotient, such as `1/2`"),
        "@": ("`@` is not an operator", "write `*` for the product of matrices"),
        "?": ("`?` is not an operator", "write `if(COND, A, B)`"),
        "″": ("dynamics are of first order", "add a state: `x' = v` and `v' = ...`"),
    }.items()
    for word in words.split()
}
FUNCTION_LIST = f"the functions are {', '.join(sorted(ARGUMENT_COUNTS))}"
NO_DISCRETE_TIME = "discrete time is not in the language"
DISCRETE_TIME_HINT = "write the plant in continuous time, `x' = ...`; `period T` holds the input"
NOT_IN_THE_LANGUAGE = {
    word: advice
    for words, advice in {
        "next prev discrete": (NO_DISCRETE_TIME, DISCRETE_TIME_HINT),
        "delay delayed lag": (
            "delay is not in the language",
            "a lag is a further state, `z' = (u - z)/T`; `period T` holds the input",
        ),
        "noise measurement measure output observe sensor": (
            "measurement noise and outputs are not in the language",
            "the controller knows the state; a bounded `disturbance` may stand in the dynamics",
        ),
        "rand randn random normal gaussian wiener dW": (
            "random noise is not in the language",
            "bound it: `disturbance d in [LO, HI]`",
        ),
    }.items()
    for word in words.split()
}
"""The message and the hint for a word that stands as a statement or a function."""
_OTHER_STATEMENTS = {
    word: hint
    for words, hint in {
        "param parameter const constant def define uncertain": (
            "write `let NAME = EXPR`; an uncertain parameter is `disturbance NAME in [LO, HI]`"
        ),
        "control action": "write `input u in [LO, HI]`",
        "domain": "a state is declared with its range; `assume COND` narrows that",
        "init start": "write `initial COND`",
        "obstacle avoid": "write `unsafe COND`, or `safe A <= B` for what is allowed",
        "goal reach": "write `target A <= B`",
        "cbf hocbf": "write `barrier A <= B`, and perhaps then `gains [K]`",
        "clf": "write `lyapunov EXPR`",
    }.items()
    for word in words.split()
}
_FORMS = {
    "dot": "`dot(E)` is the derivative of E along the dynamics; `transpose(V)*W` an inner product",
    "atan": "for a quadrant write `atan2(Y, X)`",
    "atan2": "write `atan2(Y, X)`",
    "sat": "write `sat(X, LO, HI)`",
    "if": "write `if(COND, A, B)`",
    "solve": "write `solve(M, B)`",
    "norm": "write `norm([x, y])`, which is the 2-norm",
    "diag": "write `diag([a, b])`",
    "lqr": "write `lqr()` or `lqr(Q, R)`; A and B come from the dynamics",
}
NETWORK_FORM = 'write `network("FILE.onnx", x, y)`, with double quotes'
DECIMAL_COMMA = "a decimal has a point, and no separator of thousands: `0.5`, `1000`"


def has_decimal_comma(span: Span) -> bool:
    return bool(re.search(r"\b[0-9]+,[0-9]", span.text))


def wrong_count(call: Node) -> SpecError:
    """For a call of a known function with too many arguments, or too few."""
    counts = ARGUMENT_COUNTS[call.text]
    wanted = ("no argument or two", "one argument", "two arguments", "three arguments")[counts[0]]
    message = f"`{call.text}` takes {wanted}{' or more' * (len(counts) > 2)}"
    hint = DECIMAL_COMMA if has_decimal_comma(call.span) else _FORMS.get(call.text, "")
    return error(call.span, f"{message}, not {len(call.children)}", hint)


def shifted_in_time(call: Node) -> SpecError | None:
    """For a call of a declared name that reads as `x(k)`, `x(t)` or `x(t - 1)`."""
    argument = call.children[0].span.quote() if len(call.children) == 1 else ""
    if argument == "t":
        hint = f"write `{call.text}` for `{call.text}(t)`, or `{call.text}*t` for a product"
        return error(call.span, "functions of time are not in the language", hint)
    if re.fullmatch(r"t ?[-−] ?[\w.*/]+", argument):
        return error(call.span, *NOT_IN_THE_LANGUAGE["delay"])
    if re.fullmatch(r"k ?([-+] ?[0-9]+)?", argument):
        return error(call.span, NO_DISCRETE_TIME, DISCRETE_TIME_HINT)
    return None


def wrong_index(node: Node, index: Node | None = None) -> SpecError:
    """For an index that is no whole number, or else for one after a number."""
    base = node.children[0].span.quote(30)
    if index:
        hint = "write digits, or the name of a `let` of them, as in `V[2]` or `V[n - 1]`"
        return error(index.span, "an index is a whole number", hint)
    if node.children[0].kind == "name" and re.fullmatch(_STEP, node.children[1].span.quote()):
        return error(node.span, NO_DISCRETE_TIME, DISCRETE_TIME_HINT)
    hint = f"for a product write `{base}*[...]`; a column of states is `let x = [x1, x2]`"
    return error(node.span, f"`{base}` is a number, and has no entries", hint)


@dataclass(frozen=True)
class Failure:
    """A statement that the grammar rejects at the token `index`, which may be just past its end."""

    source: Source
    tokens: list[Token]
    index: int
    expected: Collection[str]

    def __getitem__(self, offset: int) -> Token:
        """The token so far from the rejected one; an empty one beyond the statement."""
        if 0 <= self.index + offset < len(self.tokens):
            return self.tokens[self.index + offset]
        end = self.tokens[-1].end_pos
        return Token("END", "", start_pos=end, end_pos=end)

    def span(self, first: int = 0, last: int = 0) -> Span:
        return span_of(self.source, self[first], self[last])

    def says(self, message: str, hint: str, first: int = 0, last: int = 0) -> Diagnostic:
        return Diagnostic(self.span(first, last), message, hint)

    @property
    def keyword(self) -> str:
        first = self.tokens[0]
        return str(first) if first in STATEMENTS and first.type != "NAME" else ""

    @property
    def form(self) -> str:
        return f"""write `{STATEMENTS.get(self.keyword, "x' = EXPR")}`"""

    @property
    def open_brackets(self) -> list[Token]:
        stack = []
        for token in self.tokens[: self.index]:
            if token in CLOSERS:
                stack.append(token)
            elif token in (")", "]"):
                stack.pop()
        return stack


def explain(failure: Failure) -> Diagnostic:
    for rule in _RULES:
        if diagnostic := rule(failure):
            return diagnostic
    found = f"`{failure.span().quote(30)}`" if failure[0] else "the end of the line"
    if "NUMBER" in failure.expected:
        hint = "" if failure[0] else _CONTINUATION
        return failure.says(f"expected an expression, found {found}", hint)
    if "NAME" in failure.expected:
        return failure.says(f"expected a name, found {found}", failure.form)
    message = f"unexpected {found}" if failure[0] else "this statement is incomplete"
    return failure.says(message, failure.form)


def _foreign_word(f: Failure) -> Diagnostic | None:
    offset = -1 if f[-1] == "not" else 0
    if f[offset] in _FOREIGN:
        message, hint = _FOREIGN[f[offset]]
        return f.says(message.format(f[offset]), hint, offset, offset)
    if f[0] == "." and f[-1].type == f[1].type == "NAME":
        plain = FUNCTION_ALIASES.get(f[1], f[1])
        hint = f"write `{plain}`" if plain in (*ARGUMENT_COUNTS, "pi") else FUNCTION_LIST
        hint = f"write `transpose({f[-1]})`" if plain == "T" else hint
        return f.says(f"a name has no module or dot: `{f[-1]}.{f[1]}`", hint, -1, 1)
    if f.tokens[:2] == ["/", "*"]:
        return f.says("`/*` starts no comment", "a comment starts with `#`", 0, 1)
    return None


def _other_kind_of_system(f: Failure) -> Diagnostic | None:
    if f.keyword:
        return None
    left = list(takewhile(lambda token: token != "=", f.tokens))
    step = r"(\w+?|\[[\w,]+\])(\^?[+⁺]|\^\{\+\}|_?(next|plus|new)|_?[\[({][ktn]\+1[\])}])"
    if "=" in f.tokens and re.fullmatch(step, "".join(left)):
        span = span_of(f.source, left[0], left[-1])
        return Diagnostic(span, NO_DISCRETE_TIME, DISCRETE_TIME_HINT)
    if f.index == 1 and f[0] != "=" and f[-1] in NOT_IN_THE_LANGUAGE:
        return f.says(*NOT_IN_THE_LANGUAGE[f[-1]], -1, -1)
    return None


def _file_name(f: Failure) -> Diagnostic | None:
    if f[0].type == "FILE":
        return f.says("only the first argument of `network` stands in quotes", NETWORK_FORM)
    if f[0] in ('"', "“", "”"):
        return f.says("this quotation mark is never closed", NETWORK_FORM)
    if any(f[-2 - k] == "network" and f[-1 - k] == "(" for k in (0, 1)) and f[0] in ("'", "."):
        return f.says("the name of a file stands in double quotes", NETWORK_FORM)
    return None


def _stray(f: Failure) -> Diagnostic | None:
    if f[0].type != "STRAY":
        return None
    first = f[0][0]
    if first in "%/":
        mark = "%" if first == "%" else "//"
        return f.says(f"`{mark}` is neither a comment nor an operator", "a comment starts with `#`")
    if first == "^":
        return f.says("a power of a power can be read two ways", "add brackets: `(x²)^3`")
    if first == "\x1b":
        return f.says(
            "this is a terminal's colour code", "delete it, or copy the text without colour"
        )
    if first in LINE_SEPARATORS:
        return f.says(f"only some editors break the line at {first}", "use an ordinary line end")
    if "\udc80" <= first <= "\udcff":
        guess = bytes([ord(first) - 0xDC00]).decode("cp1252", "replace")
        message = f"the byte {first} is not UTF-8 (in Windows-1252 it is `{guess}`)"
        return f.says(message, "save the file as UTF-8; other encodings may stand only in comments")
    if first.isascii() and first.isprintable():
        return f.says(f"unexpected character `{first}`", f.form if f.index else "")
    plain = unicodedata.normalize("NFKC", first)
    hint = f"write `{plain}`" if plain.isascii() and plain.strip() != "" and plain != first else ""
    name = unicodedata.name(first, "a control character").lower()
    return f.says(f"unexpected character `{first}` ({name})", hint or "delete it, or retype it")


def _implicit_dynamics(f: Failure) -> Diagnostic | None:
    """Such as `m*v' = F`."""
    left = list(takewhile(lambda token: token != "=", f.tokens))
    is_within = "'" in left and f.index < len(left) < len(f.tokens)
    if f.keyword or not is_within or f.open_brackets or f[0] == "'":
        return None
    hint = "solve for the derivative, as in `v' = F/m` or `[v1, v2]' = solve(M, F)`"
    if "''" in "".join(left):
        hint += "; a speed is a state of its own, with `x' = v`"
    elif not {"*", "/", "+", "-"} & set(left):
        hint = "write `x' = ...` or `[x, y]' = ...`, with no index and no `(t)`"
    message = "the left side of dynamics is a state or a column of states, with a prime"
    return Diagnostic(span_of(f.source, left[0], left[-1]), message, hint)


def _no_statement(f: Failure) -> Diagnostic | None:
    first = f.tokens[0]
    if f.index == 0 or (f.index == 1 and first == "and"):
        message = f"a statement cannot start with `{f.span(-f.index, -f.index).quote(30)}`"
        return f.says(message, _CONTINUATION, -f.index, -f.index)
    if f.index > 1 or f.keyword or first == "[":
        return None
    text = unicodedata.normalize("NFD", "".join(f.tokens[:4]))
    if rate := re.match(r"d(\w+)/dt=|(\w+?)(?:_?dot|\u0307)(\w*)=|dot\((\w+)\)|d(\w+)=", text):
        state = "".join(filter(None, rate.groups()))
        hint = f"write `{state}' = ...` for dynamics"
        hint += f", or `let {first} = ...` for a definition" * (f[0] == "=")
    elif f[0] == "=":
        hint = f"write `let {first} = ...` for a definition, or `{first}' = ...` for dynamics"
    elif first in _INNER_KEYWORDS and first != "assumed":
        hint = _CONTINUATION
    else:
        hint = _OTHER_STATEMENTS.get(first.lower()) or did_you_mean(first, STATEMENTS)
    hint = hint or f"a statement is `x' = ...` or starts with one of: {', '.join(STATEMENTS)}"
    return f.says(f"unknown statement `{first}`", hint, -1, -1)


def _decimal_comma(f: Failure) -> Diagnostic | None:
    for at in (0, -1):
        numbers = f[at - 1].type == f[at + 1].type == "NUMBER"
        if f[at] == "," and numbers and has_decimal_comma(f.span(at - 1, at + 1)):
            message = f"`{f.span(at - 1, at + 1).quote(30)}` has a comma in a number"
            return f.says(message, DECIMAL_COMMA, at - 1, at + 1)
    return None


def _brackets(f: Failure) -> Diagnostic | None:
    opened, closes = f.open_brackets, f[0] in (")", "]")
    if closes and not opened:
        return f.says(f"this `{f[0]}` closes no bracket", "")
    if not opened:
        return None
    closer, span = CLOSERS[opened[-1]], span_of(f.source, opened[-1])
    if closes and f[0] != closer:
        return f.says(f"this `{f[0]}` closes a `{opened[-1]}`", f"write `{closer}`")
    rest = f.tokens[f.index :]
    if sum((t in (")", "]")) - (t in CLOSERS) for t in rest) < len(opened):
        return Diagnostic(span, f"this `{opened[-1]}` is never closed", f"add `{closer}`")
    if f[0].type == "RELATION":
        return f.says("a comparison cannot stand in brackets", "leave out the brackets around it")
    return None


def _equals(f: Failure) -> Diagnostic | None:
    if f[0] == "==" and "EQUAL" in f.expected:
        return f.says("`==` compares, and a definition takes `=`", "write `=`")
    if f[0] == "=" and "RELATION" in f.expected and "if" in f.tokens[: f.index]:
        return f.says("`=` is not a comparison", "write `==`")
    if f[0] != "=" or f.open_brackets:
        return None
    if f[-1] == "gains":
        return f.says("`gains` takes no `=`", "write `gains [K1, ...]`")
    if f.tokens[0] == "[" and f[-1] == "]" and "QUOTE" in f.expected:
        return f.says("a prime is missing", "write `[x, y]' = ...` for dynamics")
    if f.keyword in ("lyapunov", "band", "barrier", "rate", "period") and f.index <= 2:
        hint = f.form + f"; to name it, first write `let {f[-1]} = ...`" * (f.index == 2)
        return f.says(f"`{f.keyword}` takes no `=`", hint)
    is_condition = f.keyword in ("assume", "initial", "unsafe") or "where" in f.tokens[: f.index]
    if is_condition or (f.keyword == "claim" and f.index > 3):
        return f.says("`=` is not a comparison", "write `==`")
    if f.keyword in _CONDITIONS:
        return f.says("`=` is not a comparison", "a constraint takes `<=` or `>=`")
    return None


def _prime(f: Failure) -> Diagnostic | None:
    if f[0] != "'":
        return None
    if f[-1] == "'":
        return f.says(*_FOREIGN["″"])
    name = f[-1] if f[-1].type == "NAME" else "..."
    hint = f"write `dot({name})` for a derivative, or `transpose({name})`"
    return f.says("a prime stands only on the left of dynamics, as in `x' = ...`", hint)


def _claim(f: Failure) -> Diagnostic | None:
    if f.keyword != "claim" or f.index < 4:
        return None
    if f[-2] in ("forall", "exists") and f[-1].type == "NAME" and f[0] in (":", ",", "in"):
        message = f"`{f[-2]}` takes comparisons, not a list of variables"
        return f.says(message, f"all states and inputs are implied: {f.form}", -1, 0)
    return None


def _other_notation(f: Failure) -> Diagnostic | None:
    if f[0] == "," and not f.open_brackets and any(t.type == "GAINS" for t in f.tokens):
        return f.says("several gains stand in brackets", "write `gains [K1, K2]`")
    if (
        f[0] == ","
        and not f.open_brackets
        and any(t.type == "RELATION" for t in f.tokens[: f.index])
    ):
        return f.says("unexpected `,`", "join comparisons with `and`")
    if "RELATION" in f.expected and f[0] == "in":
        return f.says("only a declaration takes `in`", "write a chain: `LO <= x <= HI`")
    if f[0] == "if" or (f[-1] == "if" and f[0] != "("):
        return f.says("`if` is a function", _FORMS["if"], *[0 if f[0] == "if" else -1] * 2)
    if f.keyword == "disturbance" and f[0] in ("", "where") and "IN" in f.expected:
        return f.says("a disturbance lies in a range or a ball", f.form)
    if f.keyword == "state" and {f[-1], f[0]} == {"assumed", "periodic"}:
        return f.says("a state is `assumed` or `periodic`, not both", "", -1)
    if f.keyword == "barrier" and f[0] == "and":
        return f.says("a barrier is one comparison or a chain", "write a `barrier` line for each")
    if f.keyword == "input" and f[0] == "where" and "in" in f.tokens[: f.index]:
        hint = "write all limits after `where`, as in `where -1 <= u <= 1 and u*v <= 2`"
        return f.says("an input takes `in` or `where`, not both", hint)
    if f.keyword == "let" and f.index == 2 and f[0] == "in":
        hint = f"an uncertain parameter is `disturbance {f[-1]} in [LO, HI]`"
        return f.says("a `let` has one value", hint)
    if f.keyword == "let" and f.index == 2 and f[0] == "(":
        return f.says("a `let` takes no arguments", f"write `let {f[-1]} = ...` in the states")
    return None


def _juxtaposition(f: Failure) -> Diagnostic | None:
    ends_operand = f[-1].type in ("NAME", "NUMBER") or f[-1] in (")", "]")
    if f[0] == "[" and f.keyword in ("state", "input", "disturbance") and f[-1].type == "NAME":
        hint = f"give each its own name, and then write `let {f[-1]} = [{f[-1]}1, {f[-1]}2]`"
        return f.says("a declaration takes no size or index", hint) if f[2] == "]" else None
    if not (ends_operand and (f[0].type in ("NAME", "NUMBER") or f[0] == "(")):
        return None
    left, right = f.span(-1, -1).quote(30), f.span().quote(30)
    declares = f.keyword in ("state", "input", "disturbance")
    declaring = declares and not {"in", "where"} & set(f.tokens[: f.index])
    keywords = [word for word in _INNER_KEYWORDS if word.upper() in f.expected]
    compares = f.keyword in ("claim", "state", "input", *_CONDITIONS)
    like_keyword = f[0] not in keywords and len(f[0]) > (1 if declaring else 2)
    if like_keyword and (declaring or compares) and (hint := did_you_mean(f[0], keywords)):
        return f.says(f"unexpected `{right}`", hint)
    if declaring or "STAR" not in f.expected or f.index < 2 or f[0] in _INNER_KEYWORDS:
        return None
    if f.index == 2 and f.keyword in ("let", "equilibrium", "claim"):
        return None
    if f[-1] in _FUNCTIONS:
        argument = right if f[0].type == "NAME" else "..."
        return f.says(f"`{left}` needs brackets", f"write `{left}({argument})`", -1)
    for at in (-3, -4):
        if f[at] in _FUNCTIONS and f[at + 1] == "^":
            hint = f"write `{f[at]}(x)^2`; the inverses are `asin`, `acos` and `atan`"
            return f.says("a power goes after the function's argument", hint, at, -1)
    if f[-1].type == "NUMBER" and re.fullmatch(r"_[0-9_]+|[0-9]{3}(\.[0-9]*)?|\.[0-9]+", f[0]):
        return f.says("a number is written in one piece", DECIMAL_COMMA, -1)
    if f[0] in STATEMENTS:
        return f.says(f"unexpected `{right}`", "write one statement a line")
    closed = {")": "(...)", "]": "[...]"}
    product = f"{closed.get(left, left)}*{'(...)' if right == '(' else right}"
    hint = f"for a product write `{product}`"
    if f.open_brackets[-1:] == ["["]:
        hint = f"put a comma between the entries of a list; {hint}"
    return f.says(f"an operator is missing between `{left}` and `{right}`", hint, -1)


def _no_comparison(f: Failure) -> Diagnostic | None:
    if f[0] not in ("", "and", "exists") or "RELATION" not in f.expected:
        return None
    for token in reversed(f.tokens[: f.index]):
        if token.type == "RELATION":
            return None
        if token.type.lower() in ("and", "forall", "exists", "where", *_CONDITIONS):
            span = span_of(f.source, token, f[-1])
            hint = "compare it with something, as in `A >= 0` or `A < B`"
            return Diagnostic(span, f"a comparison must follow `{token}`", hint)
    return None


_RULES: tuple[Callable[[Failure], Diagnostic | None], ...] = (
    _other_kind_of_system,
    _file_name,
    _foreign_word,
    _stray,
    _implicit_dynamics,
    _no_statement,
    _decimal_comma,
    _brackets,
    _equals,
    _prime,
    _claim,
    _other_notation,
    _juxtaposition,
    _no_comparison,
)
