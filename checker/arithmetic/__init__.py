"""The checker's own expressions and enclosures."""
