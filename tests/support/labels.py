"""The specs that carry `# expect:` lines. To add a case, add a file."""

import re

from spec_texts import ROOT

LABELLED = sorted([*ROOT.glob("examples/*.clbf"), *ROOT.glob("tests/cases/*.clbf")])


def expectations(path):
    """The acceptable verdicts, by obligation. The name None stands for the whole file."""
    lines = re.findall(r"^# expect: (?:(\S+) )?(\S+)$", path.read_text("utf-8"), re.MULTILINE)
    return {name or None: set(verdicts.split("|")) for name, verdicts in lines}
