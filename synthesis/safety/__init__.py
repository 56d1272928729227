"""The search for barriers alone. It needs no rest point."""
