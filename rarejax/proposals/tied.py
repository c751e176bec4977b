"""A mixture of thousands of components as a hierarchical model, so that few failures can tune it.

Each component's weight, width and shifts differ from its first ones by a sum of four terms: one
that all share, one for its class, one for its orbit and one of its own. Each term has a Gaussian
prior. So a component that sees no failure follows its class, and a heavy one goes its own way.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .base import LEAST_SCALE, at_least
from .density import NOTHING, added
from .families import AbstractFamily, Parameters
from .mixture import ROLES, AbstractMixture, Mixture, Ties

_CLASSES = 256  # Lighter ones share the last one's terms.
_HEAVY = 256  # Components whose slots move one by one. Lighter ones see too few failures.
NEAREST = 8  # Components followed for each failure. The others are taken to change as these do.

# The priors' standard deviations, for all, a class, an orbit and one component. Parameters are in
# these units, so that one learning rate serves them all. Shifts are in standard deviations.
_LOG_WEIGHT = (0.0, 1.0, 0.5, 0.3)
_LOG_WIDTH = (0.2, 0.1, 0.05, 0.05)
_LENGTH = (0.5, 0.3, 0.15, 0.1)
_ROLE = (0.2, 0.1, 0.05, 0.03)
_SLOT = 0.05
_ACROSS = 0.2  # In the units of `Mixture.across_effect`.


class Summaries(NamedTuple):
    """Points, as the components that are densest there see them."""

    nearest: Int[Array, "batch near"]
    seen: Float[Array, "batch near width"]  # The statistics in those components' slots.
    squares: Float[Array, " batch"]  # The sum of the squares of all the statistics.
    log_rest: Float[Array, " batch"]  # The whole density over those components' part of it.


class Tied(AbstractFamily):
    """A step costs the same for any dimension, and hardly more for more components."""

    first: AbstractMixture
    nodes: Int[Array, "components 4"]  # The rows of the parameters that add up to each one's.
    roles: Int[Array, "components width"]
    heavy: Int[Array, " heavy"]
    log_least_width: float

    def __init__(self, first: AbstractMixture, least_width: float = LEAST_SCALE):
        plain = first.plain
        ties, count = plain.ties or _by_size(plain), len(plain.indices)
        own = (0, jnp.minimum(ties.classes, _CLASSES - 1), ties.orbits, jnp.arange(count))
        starts = np.cumsum([0, 1, _CLASSES, count])
        self.nodes = jnp.stack(jnp.broadcast_arrays(*own), axis=1) + starts
        self.heavy = lax.top_k(plain.log_weights, min(_HEAVY, count))[1]
        self.first, self.roles, self.log_least_width = first, ties.roles, math.log(least_width)

    def start(self) -> Parameters:
        count, width = self.roles.shape
        nodes = 1 + _CLASSES + 2 * count
        shifts = jnp.zeros((nodes, 1 + ROLES)), jnp.zeros((len(self.heavy), width))
        blank = eqx.filter(self.first.plain, eqx.is_inexact_array)
        return eqx.tree_at(_floats, blank, (shifts, *jnp.zeros((2, nodes)), jnp.zeros(())))

    def proposal(self, parameters: Parameters) -> AbstractMixture:
        plain, (tied, slots) = self.first.plain, parameters.shifts
        table = jnp.column_stack([parameters.log_weights, parameters.log_along, tied])
        spreads = jnp.array([_LOG_WEIGHT, _LOG_WIDTH, _LENGTH, *[_ROLE] * ROLES]).T
        moves = jnp.sum(table[self.nodes] * spreads, axis=1)
        log_weight, log_width, length, *by_role = moves.T
        distance = jnp.sqrt(jnp.maximum(jnp.sum(plain.shifts**2, axis=1), 1e-12))
        shifts = plain.shifts * (1 + length / distance)[:, None]
        shifts += sum(move[:, None] * (self.roles == role) for role, move in enumerate(by_role))
        shifts = shifts.at[self.heavy].add(_SLOT * slots, unique_indices=True)
        widths = plain.log_along, plain.across_effect
        if self.first is plain:  # Only a Gaussian mixture has widths.
            least = math.log(LEAST_SCALE) * math.sqrt(plain.dim)
            widths = (
                at_least(plain.log_along + log_width, self.log_least_width),
                at_least(plain.across_effect + _ACROSS * parameters.across_effect, least),
            )
        fields = (shifts * (plain.indices < plain.dim), plain.log_weights + log_weight, *widths)
        return self.first.with_plain(eqx.tree_at(_floats, plain, fields))

    def summarize(self, proposal: AbstractMixture, points: Array) -> tuple[Summaries, Array]:
        (linear, offset), statistics = proposal.linear_form(), proposal.statistics(points)
        terms = linear.component_log_ratios(statistics)
        top, nearest = lax.top_k(terms.T, min(NEAREST, len(terms)))
        rows = jnp.arange(len(points))[:, None, None]
        seen = (
            jnp.asarray(statistics).at[rows, linear.indices[nearest]].get(mode="fill", fill_value=0)
        )
        whole, squares = (
            added(jnp.full(len(points), NOTHING), terms),
            jnp.sum(statistics**2, axis=1),
        )
        log_rest = whole - jax.nn.logsumexp(top, axis=1)
        return Summaries(nearest, seen, squares, log_rest), whole + offset

    def log_ratios(self, parameters: Parameters, summaries: Summaries) -> Float[Array, " batch"]:
        linear, offset = self.proposal(parameters).linear_form()
        nearest, seen, squares, log_rest = summaries
        return linear.partial_log_ratios(nearest, seen, squares) + log_rest + offset

    def penalty(self, parameters: Parameters) -> Float[Array, ""]:
        return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(parameters))) / 2


def _floats(mixture: Mixture) -> tuple:
    return mixture.shifts, mixture.log_weights, mixture.log_along, mixture.across_effect


def _by_size(mixture: Mixture) -> Ties:
    """Where nothing more is known, components that move as many coordinates form a class."""
    moved, used = mixture.shifts != 0, mixture.indices < mixture.dim
    roles = jnp.where(used & (mixture.indices.shape[1] < mixture.dim), ~moved, -1)
    return Ties(moved.sum(axis=1), jnp.arange(len(moved)), roles)
