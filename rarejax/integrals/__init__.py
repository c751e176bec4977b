"""Normalizing constants of densities."""
