"""Finds a barrier, a Lyapunov function and a band. Numerics propose; only the prover accepts."""

DEFAULT_TIMEOUT = 300.0
