"""The checker's own reading of a syntax tree."""
