"""Adapters to other libraries, each of which is an extra. Importing one needs its library."""
