"""The longest period of each example, by `clbf.tune`."""

import argparse
import re
import time
from pathlib import Path

import clbf

EXAMPLES = Path(__file__).parents[1] / "examples"


def with_a_clock(path: Path) -> clbf.Problem | None:
    """The example with `period clock` in place of its own, if it has a barrier and verifies."""
    text = path.read_text("utf-8")
    if not re.search(r"^barrier ", text, re.MULTILINE) or re.search(r"# expect: .*refuted", text):
        return None
    text = re.sub(r"^(period|let clock) .*\n", "", text, flags=re.MULTILINE)
    return clbf.loads(f"{text}let clock = 0.01\nperiod clock\n", path.name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of examples; all by default")
    parser.add_argument("--timeout", type=float, default=30, help="CPU seconds for each obligation")
    parser.add_argument("--between", type=float, nargs=2, help="the periods to search")
    options = parser.parse_args()
    time.monotonic = time.process_time  # A busy machine then does not bring the time-outs forward.
    print("| Example | Longest period | Limit | Its verdict | Values tried | CPU seconds |")
    print("| --- | --- | --- | --- | --- | --- |")
    for path in sorted(EXAMPLES.glob("*.clbf")):
        if (path.stem in options.names or not options.names) and (problem := with_a_clock(path)):
            start = time.process_time()
            found = clbf.tune(
                problem, maximize="clock", between=options.between, timeout=options.timeout
            )
            cells = (path.stem, found.value, found.limit, found.limit_verdict, len(found.attempts))
            seconds = time.process_time() - start
            print(f"| {' | '.join(map(str, cells))} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
