"""Parity-check matrices in files."""

from .writers import write_alist

__all__ = ["write_alist"]
