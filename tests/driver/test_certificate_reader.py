"""Files that are no certificates get a plain refusal, whatever is in them."""

import io
import json
import os
import random
import zlib

import pytest
from spec_texts import ROOT

import clbf
from clbf.backends.executors import InProcess
from clbf.certificates.check import check_spec
from clbf.certificates.read import MAX_HEADER, decode
from clbf.grammar.parser import parse_file

STORED = ROOT / "tests/checker/stored"
GOOD = (STORED / "claims.cert").read_bytes()
FIRST, HEADER, BODY = GOOD.split(b"\n", 2)
ROUNDS = int(os.environ.get("CLBF_FUZZ_ROUNDS", "60"))
JUNK = [None, True, -1, 0, 1, 2**70, 1e308, "", "x", "1/0", "1e999999999", "-7", "lo", "tree"]
JUNK += ["9" * 3999, "verified", "refuted", "exact", [], [[]], [0], [0, 2**62], [0, 0, 10**30], {}]


def file(header=HEADER, body=BODY):
    return b"\n".join(
        [FIRST, header if isinstance(header, bytes) else json.dumps(header).encode(), body]
    )


def refusal(data):
    with pytest.raises(clbf.CertificateError, match=r"^c\.cert: cannot read") as caught:
        decode(io.BytesIO(data), "c.cert")
    assert len(str(caught.value)) < 300
    return str(caught.value)


def with_tree(**shapes):
    header = json.loads(HEADER)
    next(goal for goal in header["goals"].values() if goal["rule"] == "tree").update(shapes)
    return header


def test_each_truncation_is_refused():
    for length in range(len(GOOD)):
        refusal(GOOD[:length])


CASES = {
    "empty": (b"", "first line"),
    "a_spec": (b"state x in [0, 1]\n", "first line"),
    "newer": (GOOD.replace(b"certificate 1", b"certificate 3"), "version 3, which needs a newer"),
    "nested": (file(b"[" * 10**6), "nested too deeply"),
    "long_header": (file(b" " * MAX_HEADER + HEADER), "over 8,388,608 bytes"),
    "long_integer": (file(b"9" * 10**5), "damaged"),
    "field_twice": (file(b'{"band":null,' + HEADER[1:]), "twice"),
    "field_missing": (file(b"{}"), "lacks the field 'fingerprint'"),
    "not_utf8": (file(b'"\xff"'), "damaged"),
    "huge_array": (file(with_tree(nodes=[10**12])), "over 1,073,741,824 bytes"),
    "negative_size": (file(with_tree(frame=[-1, -1])), "wrong shape"),
    "bomb": (file(body=zlib.compress(bytes(10**7))), "more data"),
    "too_little": (file(body=zlib.compress(b"")), "less data"),
    "trailer": (GOOD + b"\n", "more data"),
    "checksum": (GOOD[:-1] + bytes([GOOD[-1] ^ 1]), "damaged"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_refusal_names_the_cause(name):
    data, cause = CASES[name]
    assert cause in refusal(data)


class Endless(io.RawIOBase):
    def __init__(self, start):
        self.start, self.served = start, 0

    def readable(self):
        return True

    def readinto(self, buffer):
        buffer[:] = self.start[self.served :][: len(buffer)].ljust(len(buffer), b"0")
        self.served += len(buffer)
        return len(buffer)


@pytest.mark.parametrize("start", [b"", FIRST + b"\n", file(body=b""), GOOD], ids=len)
def test_an_endless_file_is_not_read_to_its_end(start):
    source = Endless(start)
    with pytest.raises(clbf.CertificateError):
        decode(io.BufferedReader(source), "c")
    assert source.served < 2 * MAX_HEADER


def slots(value):
    for key in list(value) if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from slots(value[key])


def nudged(rng, value):
    if isinstance(value, list):
        return rng.choice([value[1:], value[::-1], value + value[:1], value * 40, [value]])
    if isinstance(value, int):
        return not value if isinstance(value, bool) else value + rng.choice([-1, 1, 64, -(10**6)])
    return rng.choice(
        ["0", "1", "-1", "1/3", "1" + "0" * 400, "1/1" + "0" * 400, "hi", "equilibrium"]
    )


def fuzzed(rng, good):
    _, header, body = good.split(b"\n", 2)
    kind = rng.randrange(-2, 4 if zlib.decompress(body) else 2)
    if kind < 0:  # A value of the right type, which only a rule can object to.
        fields = json.loads(header)
        owner, key = rng.choice(list(slots(fields["goals"])))
        owner[key] = nudged(rng, owner[key])
        return file(fields, body)
    if kind < 2:
        fields = json.loads(header)
        owner, key = rng.choice(list(slots(fields)))
        owner[key] = rng.choice(JUNK)
        if rng.random() < 0.2:
            del owner[key]
        return file(fields, body)
    data = bytearray(zlib.decompress(body) if kind == 2 else good)
    for _ in range(rng.choice([1, 3, 30])):
        data[rng.randrange(len(data))] = rng.choice([0, 0x7F, 0xF0, 0xFF, rng.randrange(256)])
    return file(header, zlib.compress(data)) if kind == 2 else bytes(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["claims", "pair", "gusts", "cones", "corner", "held", "squares"])
def test_damage_gives_a_refusal_or_a_finding_that_is_still_true(name):
    rng, spec = random.Random(name), parse_file(STORED / f"{name}.clbf")
    good, seen = (STORED / f"{name}.cert").read_bytes(), set()
    truth = decode(io.BytesIO(good), "c").obligations
    for _ in range(ROUNDS):
        try:
            check = check_spec(spec, decode(io.BytesIO(fuzzed(rng, good)), "c"), InProcess())
        except clbf.CertificateError:
            seen.add("refused")
            continue
        seen.add(check.status)
        assert all(o.verdict == truth[o.name] for o in check.obligations)
        assert all(line.isprintable() for line in str(check).split("\n"))
    assert seen >= {"refused", "invalid"}
