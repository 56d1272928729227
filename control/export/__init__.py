"""A controller as one stand-alone Python or C file."""
