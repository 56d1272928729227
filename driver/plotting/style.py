"""Colours, and text that a spec cannot turn into mathtext."""

from collections.abc import Mapping
from typing import Any

from matplotlib.text import Text

from clbf.grammar.diagnostics import printable

# Okabe and Ito's palette. Things that share a panel also differ in line style, hatch or marker.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED, YELLOW, BLACK = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000",
)  # fmt: skip
GREY = "#777777"
RUN_COLOURS = ("#222222", BLUE, GREEN, ORANGE, PURPLE, "#6A51A3", "#8C6D31", SKY)
"""A run has the same colour in every panel."""

UNSAFE: dict[str, Any] = {
    "facecolor": RED + "30",
    "edgecolor": RED + "90",
    "hatch": "//",
    "linewidth": 0.8,
}
INSIDE = {"facecolor": "#E3F1FA", "edgecolor": BLUE, "linewidth": 1.8}
INITIAL = {"facecolor": PURPLE + "40", "edgecolor": PURPLE, "hatch": "..", "linewidth": 1.0}
TARGET = {"facecolor": GREEN + "60", "edgecolor": GREEN, "linewidth": 1.0}
UNCOVERED = {"facecolor": "#EEEEEE", "edgecolor": "#BBBBBB", "hatch": "\\\\", "linewidth": 0.0}
ASSUMED_EDGE: dict[str, Any] = {"color": GREY, "linestyle": (0, (5, 3)), "linewidth": 1.2}
LIMIT: dict[str, Any] = {"color": BLACK, "linestyle": ":", "linewidth": 1.0}
UNFILTERED: dict[str, Any] = {"color": RED, "linestyle": (0, (3, 2)), "linewidth": 0.9}
_LONGEST = 44


def plain(text: Text) -> None:
    text.set_parse_math(False)
    text.set_usetex(False)


def short(text: str, length: int = _LONGEST) -> str:
    text = " ".join(printable(text).split())
    return text if len(text) <= length else f"{text[: length - 1]}…"


def add_legend(owner: Any, entries: Mapping[str, Any], **options: Any) -> None:
    # Matplotlib leaves out a label that starts with an underscore, as a name may.
    labels = [f" {label}" if label.startswith("_") else label for label in entries]
    for text in owner.legend(list(entries.values()), labels, fontsize=9, **options).get_texts():
        plain(text)
