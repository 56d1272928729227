"""Makes the table of docs/sos.md for specs with no margin or with many states."""

from pathlib import Path

from process import certify, print_table

CASES = Path(__file__).resolve().parent.parent / "tests" / "cases" / "hard"


def row(spec):
    proof, replay, kilobytes = certify(spec)
    helped = [o["name"] for o in proof.report["obligations"] if "sos" in o["backend"]]
    return [
        spec.stem,
        proof.report["verdict"],
        ", ".join(f"`{name}`" for name in helped) or "none",
        f"{proof.cpu:.1f}",
        f"{replay.cpu:.1f}" if replay.status == 0 else f"exit {replay.status}",
        f"{max(proof.megabytes, replay.megabytes):.0f}",
        f"{kilobytes:,.0f}",
    ]


if __name__ == "__main__":
    costs = ["`verify`, s", "`check`, s", "MB", "Certificate, kB"]
    print_table(["Spec", "Verdict", "With identities", *costs], map(row, sorted(CASES.iterdir())))
