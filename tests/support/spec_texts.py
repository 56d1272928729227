"""Small specs, and what reading them says."""

from pathlib import Path

import pytest

import clbf
from clbf.compiler.frontend.elaborate_statements import build_model
from clbf.grammar.parser import parse

ROOT = Path(__file__).parents[2]
PLANT = "state x, y in [-2, 2]\ninput u in [-1, 1]\nx' = y\ny' = u\n"
"""Four lines, so what is added starts on line 5."""


def model_of(text):
    return build_model(parse(text))


def expression(text):
    """The meaning of an expression in x, y and u."""
    return model_of(PLANT + f"claim c: forall exists {text} < 0").claims[0].rows[0].term.expr


def errors(text):
    with pytest.raises(clbf.SpecError) as caught:
        clbf.loads(text, "s.clbf")
    return caught.value.diagnostics
