"""Parity-check matrices in files."""

from .alist import write_alist
from .detect import read_code

__all__ = ["read_code", "write_alist"]
