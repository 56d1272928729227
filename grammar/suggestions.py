"""What may have been meant by a name or a function that does not exist."""

from collections.abc import Collection

from clbf.grammar.diagnostics import did_you_mean
from clbf.grammar.syntax import ARGUMENT_COUNTS, FUNCTION_ALIASES
from clbf.grammar.syntax_errors import FUNCTION_LIST, NETWORK_FORM, NOT_IN_THE_LANGUAGE


def _by_word(table: dict[str, str]) -> dict[str, str]:
    return {word: hint for words, hint in table.items() for word in words.split()}


_NAMES = _by_word(
    {
        "e": "write `exp(1)` for Euler's number, and `exp(x)` for its powers",
        "t": "for time, add a state `t` with `t' = 1`",
        "inf Inf infinity oo": (
            "every number is finite; `input u where u >= 0` has one bound, "
            "and a state with no limit takes a wide range that is `assumed`"
        ),
        "T": "declare it with `let`, `state` or `input`; a transpose is `transpose(M)`",
        "V h": "the candidates have no name until a `let` gives them one",
        "lqr": "write `lqr()`",
    }
)
_FUNCTIONS = _by_word(
    {
        "sec": "write `1/cos(x)`",
        "csc": "write `1/sin(x)`",
        "cot": "write `cos(x)/sin(x)`",
        "asinh arcsinh": "write `log(x + sqrt(x^2 + 1))`",
        "atanh arctanh": "write `log((1 + x)/(1 - x))/2`",
        "sind cosd tand deg2rad radians": "angles are in radians: write `x*pi/180`",
        "log10": "write `log(x)/log(10)`",
        "log2": "write `log(x)/log(2)`",
        "pow power": "write `x^n`",
        "hypot": "write `norm([x, y])`",
        "maximum fmax": "write `max(a, b)`",
        "minimum fmin": "write `min(a, b)`",
        "sgn": "write `sign(x)`",
        "clip clamp saturate": "write `sat(X, LO, HI)`; an input is bounded where it is declared",
        "where piecewise ifelse heaviside step": "write `if(COND, A, B)`",
        "inv inverse": "write `solve(M, B)` for the inverse of M times B",
        "eye identity": "write `diag([1, 1])`",
        "mod wrap": "for an angle write `state a in [-pi, pi] periodic`",
        "diff grad": "`dot(E)` is the derivative of E along the dynamics",
        "network nn onnx": NETWORK_FORM,
        "softmax": "it stands alone, as in `barrier softmax(TAU)`",
        "ball": "it stands alone, as in `input u, v in ball(R)`",
    }
)


def for_name(word: str, declared: Collection[str]) -> str:
    if word in _NAMES:
        return _NAMES[word]
    if word in ("noise", "randn", "dW"):
        return "; ".join(NOT_IN_THE_LANGUAGE["randn"])
    if word in (*ARGUMENT_COUNTS, *FUNCTION_ALIASES):
        return f"it is a function: write `{word}(...)`"
    if word[-1] == "ᵀ":
        return f"write `transpose({word[:-1]})`"
    for head, tail in ((word[:cut], word[cut:]) for cut in range(1, len(word))):
        if tail in declared and head in ARGUMENT_COUNTS:
            return f"did you mean `{head}({tail})`?"
        if tail in declared and (head in declared or head == "π"):
            return f"for a product write `{head}*{tail}`"
        if head in declared and tail in ("dot", "_dot"):
            return f"did you mean `dot({head})`?"
    return did_you_mean(word, declared) or "declare it with `let`, `state` or `input`"


def for_function(word: str, declared: Collection[str]) -> str:
    if word in declared:
        return f"`{word}` takes no argument; for a product write `{word}*(...)`"
    if word in NOT_IN_THE_LANGUAGE:
        return "; ".join(NOT_IN_THE_LANGUAGE[word])
    choices = (*ARGUMENT_COUNTS, *FUNCTION_ALIASES)
    return _FUNCTIONS.get(word) or did_you_mean(word, choices) or FUNCTION_LIST
