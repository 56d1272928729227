"""Results as HTML, for notebooks. Every piece of a spec is escaped."""

from html import escape

from clbf.backends.protocol import Verdict
from clbf.compiler.symbolic.printing import assignments
from clbf.grammar.scope import provisos
from clbf.problem import HTML_BLOCK
from clbf.results import Findings, ObligationResult

_COLOURS = {Verdict.VERIFIED: "#007a5a", Verdict.REFUTED: "#b84a00", Verdict.UNKNOWN: "#666666"}


def result_html(result: Findings) -> str:
    facts = [
        *([] if result.band is None else [f"band {result.band:.6g}"]),
        *([] if result.scale is None else [f"α = {result.scale:.6g}"]),
        *([] if result.complete else ["only some obligations were decided"]),
    ]
    head = _row("th", "obligation", "verdict", "backend", "seconds", "")
    rows = "".join(
        _row(
            "td", escape(o.name), _badge(o.verdict), escape(o.backend), f"{o.seconds:.2f}", _why(o)
        )
        for o in result.obligations
    )
    notes = "".join(f"<p>{escape(line)}</p>" for line in provisos(result._model.spec))
    warnings = "".join(f"<pre>{escape(str(warning))}</pre>" for warning in result.warnings)
    return (
        f"{HTML_BLOCK}<p><b>{escape(result.spec)}</b> {_badge(result.verdict)} "
        f"{', '.join(facts)}</p>"
        f"<table><thead>{head}</thead><tbody>{rows}</tbody></table>{notes}{warnings}</div>"
    )


def _row(tag: str, *cells: str) -> str:
    style = 'style="text-align:left"'
    return "<tr>" + "".join(f"<{tag} {style}>{cell}</{tag}>" for cell in cells) + "</tr>"


def _badge(verdict: Verdict) -> str:
    style = f"background:{_COLOURS[verdict]};color:white;padding:0.1em 0.5em;border-radius:0.3em"
    return f'<span style="{style}">{verdict}</span>'


def _why(obligation: ObligationResult) -> str:
    lines = [obligation.reason] if obligation.reason else []
    if violation := obligation.counterexample:
        lines.append(f"at {assignments(violation.state)}")
        lines += [f"under {assignments(values)}" for values in violation.disturbances]
        if violation.input:
            lines.append(f"the best input is {assignments(violation.input)}")
    return "<br>".join(map(escape, [*lines, *obligation.hints]))
