"""The docstrings of the public API name each parameter, and their examples run.

An example may use `clbf`, `np`, `sympy`, and the `problem`, `result` and `controller` of the toy.
"""

import doctest
import inspect
import re
import shutil

import numpy as np
import pytest
import sympy
from spec_texts import ROOT

import clbf
from clbf.integrations import gymnasium, python_control


def public_functions():
    for name in clbf.__all__:
        if inspect.isfunction(item := getattr(clbf, name)):
            yield item
        elif item in (clbf.Problem, clbf.Result, clbf.Controller):
            members = {k: v for k, v in vars(item).items() if k[0] != "_" or k == "__call__"}
            yield from filter(inspect.isfunction, members.values())
    yield from (getattr(python_control, name) for name in python_control.__all__)
    yield gymnasium.SafetyFilter


FUNCTIONS = {f.__qualname__: f for f in public_functions()}


@pytest.fixture(scope="module")
def names():
    problem = clbf.load(ROOT / "examples/toy.clbf")
    result = clbf.verify(problem)
    toy = {"problem": problem, "result": result, "controller": result.controller()}
    return {"clbf": clbf, "np": np, "sympy": sympy, **toy}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_parameter_and_the_result_are_described(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]), inspect.signature(FUNCTIONS[name])
    described = ", ".join(re.findall(r"^([\w, *]+) : ", text, re.MULTILINE))
    assert set(re.findall(r"\w+", described)) == set(signature.parameters) - {"self"}
    assert ("\nReturns\n---" in text) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_runs_as_shown(name, names, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, dict(names), name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test)
    assert tried > 0 == failed
