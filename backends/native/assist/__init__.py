"""What the native prover does for other backends."""
