"""Choices that affect only speed and reach. No verdict rests on them."""
