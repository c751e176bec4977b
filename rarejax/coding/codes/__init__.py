"""Codes, their families, symmetries and codewords."""
