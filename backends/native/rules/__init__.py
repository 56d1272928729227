"""The tests that accept a leaf or a counterexample. A verdict rests on these."""
