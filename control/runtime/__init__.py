"""The code that runs in the loop, and that exports copy."""
