"""Fits a candidate to samples. Nothing here proves anything."""
