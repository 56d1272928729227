"""What the tests of the solvers and the encodings share."""

from fractions import Fraction

import pytest
import z3
from spec_texts import model_of

from clbf.backends.registry import get_backend
from clbf.compiler import smtlib
from clbf.compiler.obligations import obligation
from clbf.compiler.pipeline import DIALECTS, compile_goals

AMPLE = 600
"""A time-out that no machine reaches on the goals that it is used for."""


def need(backend):
    """z3 and cvc5 come with the development set-up, so only dReal may be missing."""
    status = get_backend(backend).availability()
    if backend == "dreal" and not status.installed:
        pytest.skip("dReal is not installed")
    assert status.installed, status.advice


def claim(domain, premises, rows, inputs="input u in [-1, 1]"):
    return f"state x in [{domain}]\n{inputs}\nx' = u\nclaim c: forall {premises} exists {rows}\n"


def script_of(text, encoding="eliminated", dialect="smtlib", name="c"):
    goals = obligation(model_of(text), name).goals
    return smtlib.script(compile_goals(goals, encoding, DIALECTS[dialect]), DIALECTS[dialect])


def z3_answer(script, **states):
    """Real z3's answer, in this process, with some states held at given values."""
    held = [
        (z3.Real(smtlib.symbol(name)), z3.RealVal(Fraction(value)))
        for name, value in states.items()
    ]
    solver = z3.SolverFor("NRA" if "(forall" in script else "QF_NRA")
    solver.add(z3.substitute(z3.And(*z3.parse_smt2_string(script)), *held))
    return str(solver.check())
