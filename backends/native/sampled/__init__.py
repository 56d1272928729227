"""The prover of `sampled`: an input, held for a period, keeps the state in C."""
