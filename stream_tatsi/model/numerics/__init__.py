"""Compilation, vectors and matrix products. Nothing here knows about traffic."""
