"""Run-length constraints (Shannon, 1948), Markov sources and the forward algorithm."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import scipy.sparse.csgraph
from jax import lax
from jaxtyping import Array, Float, Key

from ..core.cost import Cost
from ..core.estimate import Estimate
from ..core.logspace import log_sum
from ..core.noise import normal, replica_keys
from .constraints import check_runs


class MarkovSource(eqx.Module):
    """A stationary Markov chain that sends a level at each transition.

    A channel with memory, such as intersymbol interference, goes into the states and levels.

    Args:
        transitions: The probability of each next state (column) from each state (row).
        levels: What is sent on entering each state, or a matrix with a level for each transition.
    """

    transitions: Float[Array, "states states"]
    levels: Float[Array, "states states"]
    stationary: Float[Array, " states"]

    def __init__(self, transitions: Any, levels: Any):
        matrix, levels = np.asarray(transitions, float), np.asarray(levels, float)
        size = len(matrix) if matrix.ndim else 0
        if matrix.shape != (size, size) or not (
            np.all(matrix >= 0) and np.allclose(matrix.sum(1), 1)
        ):
            raise ValueError(f"`transitions` must be square, with rows that sum to 1: {matrix}.")
        if levels.shape not in ((size,), (size, size)) or not np.all(np.isfinite(levels)):
            raise ValueError(f"`levels` is {levels}. Give one for each state or each transition.")
        if scipy.sparse.csgraph.connected_components(matrix > 0, connection="strong")[0] > 1:
            raise ValueError("Some states cannot reach the others, so there is no single rate.")
        stationary = _perron(matrix.T)[1]
        self.transitions, self.stationary = matrix, stationary / stationary.sum()  # type: ignore[assignment]
        self.levels = np.broadcast_to(levels, matrix.shape)  # type: ignore[assignment]

    @staticmethod
    def run_length(d: int, k: int | None = None) -> "MarkovSource":
        """The source of greatest entropy under the (d, k) constraint, sending (-1)^x."""
        graph = _run_length_graph(d, k)
        growth, vector = _perron(graph)
        levels = np.where(np.arange(len(graph)) == 0, -1.0, 1.0)
        return MarkovSource(graph * vector / (growth * vector[:, None]), levels)


def run_length_capacity(d: int, k: int | None = None) -> float:
    """The capacity in bits of sequences whose ones are `d` to `k` zeros apart.

    >>> print(f"{run_length_capacity(1):.4f}")  # log₂ of the golden ratio.
    0.6942
    """
    return max(math.log2(_perron(_run_length_graph(d, k))[0]), 0.0)


def _run_length_graph(d: int, k: int | None) -> np.ndarray:
    """A state is the number of zeros since the last one."""
    k = check_runs(d, k)
    graph = np.eye(max(d, 1) + 1 if k is None else k + 1, k=1)
    graph[d:, 0] = 1
    graph[-1, -1] += k is None
    return graph


def _perron(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    values, vectors = np.linalg.eig(matrix)
    top = np.argmax(values.real)
    return float(values[top].real), np.abs(vectors[:, top])


@eqx.filter_jit
def forward_rate(
    key: Key[Array, ""],
    source: MarkovSource,
    sigma: Float[Array, ""],
    *,
    length: int = 4096,
    num_replicas: int = 32,
) -> Estimate:
    """Estimate the information rate in bits a symbol, from log p(y | x) - log p(y | earlier y).

    The first quarter of each sequence lets the filter settle. Each input meets the noise with both
    signs, which cancels most of the variance at low SNR. One call is one symbol.
    """
    log_transitions, levels = jnp.log(source.transitions), jnp.asarray(source.levels)

    def replica(key: Array) -> Array:
        start_key, path_key, noise_key = jr.split(key, 3)

        def symbol(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> tuple:
            (state, beliefs), (gumbel, noise) = carry, inputs
            following = jnp.argmax(log_transitions[state] + gumbel)
            gaps = (levels[state, following] - levels) / sigma
            ratios = -gaps * (gaps / 2 + jnp.stack([noise, -noise])[:, None, None])
            joint = log_sum(beliefs[:, :, None] + log_transitions + ratios, axis=1)
            evidence = log_sum(joint, axis=1)
            return (following, joint - evidence[:, None]), -jnp.mean(evidence)

        prior = jnp.log(source.stationary)
        start = jr.categorical(start_key, prior), jnp.stack([prior, prior])
        inputs = jr.gumbel(path_key, (length, len(prior))), normal(noise_key, length)
        return jnp.mean(lax.scan(symbol, start, inputs)[1][length // 4 :]) / math.log(2)

    rates = jax.vmap(replica)(replica_keys(key, num_replicas))
    return Estimate.from_replicas(jnp.log(jnp.maximum(rates, 0)), Cost.of(length * num_replicas))
