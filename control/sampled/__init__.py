"""The guard: deployed code that returns only inputs which are safe to hold for a period."""
