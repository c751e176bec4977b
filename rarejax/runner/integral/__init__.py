"""The parts of `normalizing_constant`: find the modes, fit each one, and anneal from the fit."""
