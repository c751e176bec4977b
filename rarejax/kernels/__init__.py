"""Markov transitions, and ways to combine them."""

from .adapter import BlackJax
from .base import AbstractKernel, StepInfo
from .blocks import Block, Sweep
from .chain import Chains, sample_chain
from .combine import Cycle, RandomScan
from .crank_nicolson import CrankNicolson
from .gibbs import DiscreteGibbs, Gibbs
from .integer_slice import IntegerSlice
from .metropolis import MetropolisHastings, RandomWalk
from .repeat import Repeat
from .slice import Slice

Mixture = RandomScan  # Its name in release 0.1.

__all__ = [
    "AbstractKernel",
    "BlackJax",
    "Block",
    "Chains",
    "CrankNicolson",
    "Cycle",
    "DiscreteGibbs",
    "Gibbs",
    "IntegerSlice",
    "MetropolisHastings",
    "Mixture",
    "RandomScan",
    "RandomWalk",
    "Repeat",
    "Slice",
    "StepInfo",
    "Sweep",
    "sample_chain",
]
