"""Counterexample-guided synthesis (CEGIS): a learner proposes, and only the prover accepts."""

DEFAULT_TIMEOUT = 300.0
