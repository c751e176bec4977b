"""Pure estimators. Each takes a key or a seed first, and works under `jit` and `vmap`."""

from .adaptive import adaptive_splitting
from .alive import alive_splitting
from .bridge_sampling import bridge_sampling, parallel_tempering
from .direct import direct
from .importance import calls_needed, divide_and_conquer, importance, log_gain
from .linked import bridged_linked_importance, linked_importance
from .multilayer import multilayer_importance
from .noise_descent import noise_descent
from .particles import annealed_importance, sequential_monte_carlo
from .samples import importance_samples, rejection_samples, uniform_samples
from .sequential_importance import Auxiliary, Averages, sequential_importance
from .thermodynamic import thermodynamic_integration
from .umbrella import multicanonical, simulated_tempering

__all__ = [
    "Auxiliary",
    "Averages",
    "adaptive_splitting",
    "alive_splitting",
    "annealed_importance",
    "bridge_sampling",
    "bridged_linked_importance",
    "calls_needed",
    "direct",
    "divide_and_conquer",
    "importance",
    "importance_samples",
    "linked_importance",
    "log_gain",
    "multicanonical",
    "multilayer_importance",
    "noise_descent",
    "parallel_tempering",
    "rejection_samples",
    "sequential_importance",
    "sequential_monte_carlo",
    "simulated_tempering",
    "thermodynamic_integration",
    "uniform_samples",
]
