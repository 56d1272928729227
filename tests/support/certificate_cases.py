"""Certificates of small specs, and what the checker says of them."""

import io
from dataclasses import replace
from functools import cache

from spec_texts import ROOT

import clbf
from clbf.backends.executors import InProcess
from clbf.certificates.check import check_spec
from clbf.certificates.read import decode
from clbf.certificates.write import certificate_of, encode
from clbf.grammar.parser import parse


def example(name):
    return (ROOT / f"examples/{name}.clbf").read_text("utf-8")


@cache
def proved(text):
    return clbf.verify(clbf.loads(text), timeout=600)


@cache
def certified(text):
    return certificate_of(proved(text))


def checked(text, certificate):
    """By way of the file's bytes, and with no help from the compiler."""
    return check_spec(parse(text), decode(io.BytesIO(encode(certificate)), "c"), InProcess())


def transplanted(certificate, text):
    """The check against another spec, with the fingerprint corrected to match."""
    return checked(text, replace(certificate, fingerprint=parse(text).fingerprint()))


def with_goal(certificate, name, **fields):
    evidence = replace(certificate.goals[name], **fields)
    return replace(certificate, goals={**certificate.goals, name: evidence})


def assert_replays(text):
    result, check = proved(text), checked(text, certified(text))
    assert not check.rule, str(check)
    assert [(o.name, o.verdict) for o in check.obligations] == [
        (o.name, o.verdict) for o in result.obligations
    ]
    return check
