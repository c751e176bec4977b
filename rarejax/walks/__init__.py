"""Self-avoiding walks on the square and cubic lattices."""

from .counting import count, squared_extension

__all__ = ["count", "squared_extension"]
