"""Text to syntax tree."""

from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from functools import cache
from pathlib import Path
from typing import Any, cast

from lark import Lark, Token, Tree, UnexpectedToken

from clbf.grammar import lexer, limits
from clbf.grammar.diagnostics import (
    MAX_ERRORS,
    Diagnostic,
    Source,
    Span,
    SpecError,
    did_you_mean,
    error,
    in_order,
)
from clbf.grammar.expansion import BrokenStatements, expand
from clbf.grammar.lexer import span_of
from clbf.grammar.networks.layers import Network, NetworkError
from clbf.grammar.networks.onnx_file import read_network
from clbf.grammar.source_files import read_text, source_of
from clbf.grammar.syntax import FUNCTION_ALIASES, Kind, Node, Spec
from clbf.grammar.syntax_errors import (
    DECIMAL_COMMA,
    NETWORK_FORM,
    Failure,
    explain,
    has_decimal_comma,
)

__all__ = ["BrokenStatements", "override", "parse", "parse_file"]


def parse_file(path: str | Path) -> Spec:
    return parse(read_text(path), str(path))


def parse(text: str, name: str = "<string>") -> Spec:
    """Raises `SpecError`, with a diagnostic for each statement that is at fault."""
    source = source_of(text, name)
    statements: list[Node] = []
    problems: list[Diagnostic] = []
    words: set[str] = set()
    networks = _Networks(name)
    for tokens in lexer.statements(source):
        if len(statements) == limits.MAX_STATEMENTS:
            message = f"a spec may have at most {limits.MAX_STATEMENTS:,} statements"
            raise SpecError([*problems, Diagnostic(span_of(source, tokens[0]), message)])
        try:
            statements.append(_parse_statement(source, tokens, networks))
        except SpecError as failure:
            problems += failure.diagnostics
            words.update(map(str, tokens))
        if len(problems) > MAX_ERRORS:
            raise SpecError(in_order(problems))
    spec = Spec(source, tuple(statements))
    if problems:
        expand(spec, problems, words)  # Raises these problems, with any that it finds.
    return spec


def override(spec: Spec, parameters: Mapping[str, str]) -> Spec:
    """The spec with the right-hand sides of some `let` statements replaced."""
    statements = list(spec.statements)
    places = {s.children[0].text: i for i, s in enumerate(statements) if s.kind == "let"}
    for name, value in parameters.items():
        source = source_of(f"let {name} = {value}", "--param")
        tokens, *others = lexer.statements(source)
        if others or "#" in name:
            raise error(Span(source, 4, len(source.text)), "a parameter is one `NAME=EXPR`")
        statement = _parse_statement(source, tokens, _Networks(spec.source.name))
        target = statement.children[0]
        if statement.kind != "let" or target.text not in places:
            message = f"{spec.source.name} has no `let {name}`"
            raise error(target.span, message, did_you_mean(name, places))
        statements[places[target.text]] = statement
    return replace(spec, statements=tuple(statements))


class _Networks:
    """Reads each file that a spec names once, from the spec's folder."""

    def __init__(self, spec_name: str) -> None:
        self._folder = Path(spec_name).parent
        self._known: dict[str, Network] = {}

    def read(self, quoted: Span) -> Network:
        name = quoted.text[1:-1].replace("\\", "/")
        if name not in self._known:
            if len(self._known) == limits.MAX_NETWORKS:
                raise error(quoted, f"a spec may have at most {limits.MAX_NETWORKS} networks")
            try:
                self._known[name] = read_network(self._folder / name)
            except NetworkError as failure:
                cause, *hint = failure.args
                raise error(quoted, f"cannot use this network: {cause}", *hint) from None
        return self._known[name]


@cache
def _grammar() -> tuple[Lark, dict[str, str]]:
    """The parser, and the terminal of each keyword and symbol."""
    text = Path(__file__).with_name("clbf.lark").read_text(encoding="utf-8")
    parser = Lark(text, parser="lalr", lexer="basic", keep_all_tokens=True)
    return parser, {terminal.pattern.value: terminal.name for terminal in parser.terminals}


def _parse_statement(source: Source, tokens: list[Token], networks: _Networks) -> Node:
    _check_sizes(source, tokens)
    grammar, terminals = _grammar()
    parser: Any = grammar.parse_interactive("")
    is_dynamics = tokens[1:2] == ["'"]
    index = 0
    try:
        for token in tokens:
            if token.type == "SYMBOL":
                token.type = terminals[token]
            elif token.type == "NAME" and terminals.get(token) in parser.choices():
                token.type = terminals[token] if index or not is_dynamics else "NAME"
            parser.feed_token(token)
            index += 1
        tree = parser.feed_eof(tokens[-1])
    except UnexpectedToken as failure:
        raise SpecError([explain(Failure(source, tokens, index, failure.expected))]) from None
    nodes: dict[int, Node] = {}
    for branch in tree.iter_subtrees():  # From the leaves up, without recursion.
        parts = [nodes.pop(id(c)) if isinstance(c, Tree) else c for c in branch.children]
        node = nodes[id(branch)] = _node(source, str(branch.data), parts)
        if branch.data == "network":
            nodes[id(branch)] = replace(
                node, value=networks.read(span_of(source, branch.children[2]))
            )
    return nodes[id(tree)]


def _check_sizes(source: Source, tokens: list[Token]) -> None:
    depth = 0
    for token in tokens:
        depth += (token in lexer.CLOSERS) - (token in (")", "]"))
        if depth > limits.MAX_NESTING:
            message = f"brackets may be nested at most {limits.MAX_NESTING:,} deep"
        elif token.type == "NAME" and len(token) > limits.MAX_NAME_LENGTH:
            message = f"a name may have at most {limits.MAX_NAME_LENGTH} characters"
        elif token.type != "NUMBER":
            continue
        elif sum(map(str.isdigit, token)) > limits.MAX_DIGITS:
            message = f"a number may have at most {limits.MAX_DIGITS:,} digits"
        elif abs(int(token.lower().partition("e")[2] or 0)) > limits.MAX_EXPONENT:
            message = f"an exponent may be at most {limits.MAX_EXPONENT} in size"
        else:
            continue
        raise error(span_of(source, token), message)


def _node(source: Source, rule: str, parts: list[Node | Token]) -> Node:
    """The node for one rule of the grammar."""
    first, last = (
        part.span if isinstance(part, Node) else span_of(source, part)
        for part in (parts[0], parts[-1])
    )
    span, kind = first.to(last), cast(Kind, rule)
    nodes = tuple(part for part in parts if isinstance(part, Node))
    tokens = [str(part) for part in parts if isinstance(part, Token)]
    match rule:
        case "number":
            return Node("number", span, value=Fraction(tokens[0]))
        case "name":
            return Node("name", span, value=tokens[0])
        case "group":
            return replace(nodes[0], span=span)
        case "sum" | "product":
            return Node(kind, span, nodes, ("+" if rule == "sum" else "*") + "".join(tokens))
        case "sign":
            return Node("sum", span, nodes, tokens[0])
        case "raised":
            return Node("power", span, nodes)
        case "call":
            return Node("call", span, nodes[1:], FUNCTION_ALIASES.get(nodes[0].text, nodes[0].text))
        case "network" if nodes[0].text != "network":
            raise error(span, f"`{nodes[0].text}` takes no file", NETWORK_FORM)
        case "network":
            return Node(kind, span, nodes[1:])
        case "comparison":
            return Node(kind, span, nodes, " ".join(tokens))
        case "claim" if len(nodes) == 2:
            return Node(kind, span, (nodes[0], Node("conjunction", span), nodes[1]))
        case "state" | "box_input" | "box_disturbance" if (count := len(nodes[1].children)) != 2:
            commas = count > 2 and has_decimal_comma(nodes[1].span)
            hint = "write `[LO, HI]`" + f"; {DECIMAL_COMMA}" * commas
            raise error(nodes[1].span, f"a range has two bounds, not {count}", hint)
        case "state":
            return Node(kind, span, nodes, "".join(tokens[2:]))
        case "target" if len(nodes[0].children) != 2:
            hint = "for `-c <= x <= c` write `x^2 <= c^2`; `max(A, B) <= 0` joins two"
            raise error(nodes[0].span, "a target is one comparison", hint)
        case "bare_barrier":
            return Node("softmax", span, (_temperature(nodes[0]),))
    return Node(kind, span, nodes)


def _temperature(barrier: Node) -> Node:
    """The τ of a barrier that has no comparison, and so must be a softmax."""
    word = barrier.text if barrier.kind in ("call", "name") else ""
    if word == "softmax":
        if len(barrier.children) == 1:
            return barrier.children[0]
        hint = DECIMAL_COMMA if has_decimal_comma(barrier.span) else "write `barrier softmax(TAU)`"
        raise error(barrier.span, "`softmax` takes one argument, its temperature", hint)
    h = barrier.span.quote(30) if len(barrier.span.text) <= 30 else "h"
    hint = did_you_mean(word, ["softmax"]) or (
        f"say which side is safe: `barrier {h} >= 0`, or `barrier {h} <= 1`"
    )
    raise error(barrier.span, "this barrier has no comparison", hint)
