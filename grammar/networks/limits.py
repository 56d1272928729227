"""Limits on a network. They bound the time and memory that reading it can take."""

MAX_NETWORK_SIZE = 64_000_000
"""In bytes, of an ONNX file, and again of its external data."""
MAX_WEIGHTS = 4_000_000
MAX_WIDTH = 4096
MAX_LAYERS = 500
MAX_EXPONENT = 1000
