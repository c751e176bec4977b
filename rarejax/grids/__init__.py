"""Factor graphs and constrained grids: counts, capacities and information rates."""

from .constraints import dc_free, hard_square, ising, no_isolated_bit, run_length, weight_limited
from .factor_graph import FactorGraph
from .gibbs import RectangleGibbs, SiteGibbs, TreeGibbs
from .infinite import capacity
from .markov import MarkovSource, run_length_capacity
from .model import Factor, Grid
from .partition import output_density, partition_function
from .rate import information_rate
from .softening import Softening
from .strips import strip_importance

__all__ = [
    "Factor",
    "FactorGraph",
    "Grid",
    "MarkovSource",
    "RectangleGibbs",
    "SiteGibbs",
    "Softening",
    "TreeGibbs",
    "capacity",
    "dc_free",
    "hard_square",
    "information_rate",
    "ising",
    "no_isolated_bit",
    "output_density",
    "partition_function",
    "run_length",
    "run_length_capacity",
    "strip_importance",
    "weight_limited",
]
