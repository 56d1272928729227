"""Help that the checker may call on and does not trust, as with SciPy: it tests each result."""
