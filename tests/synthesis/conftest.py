import pytest

import clbf
from clbf.synthesis import DEFAULT_TIMEOUT
from clbf.synthesis.workflow import run


@pytest.fixture(scope="session")
def search():
    """Synthesizes a text, and verifies the result anew. To save time it can stop at a step.

    The empty text stands for the first step.
    """

    def synthesize(text, until=None, seed=0, safety_only=False):
        def report(step, _):
            if until is not None and until in step:
                raise KeyboardInterrupt

        model = clbf.loads(text)._model
        found = run(model, DEFAULT_TIMEOUT, seed, lambda _: None, report, safety_only)
        assert found.stopped == ("interrupted" if until is not None else "converged")
        written = found.problem.to_clbf()
        assert written.startswith(text)
        assert clbf.verify(clbf.loads(written)).verdict == "verified"
        return found

    return synthesize
