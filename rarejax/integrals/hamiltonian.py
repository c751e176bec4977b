"""BlackJAX's Hamiltonian Monte Carlo in an envelope's own coordinates (Hoffman et al., 2019).

A random walk needs about `dim` times as many steps to cross a mode whose shape is not yet known.
The step size follows BlackJAX's dual averaging (Hoffman and Gelman, 2014) on all chains at once.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jax import lax
from jaxtyping import Array

from ..core.cost import Cost
from ..core.path import Density, Point
from ..kernels.adapter import BlackJax
from .compiling import program
from .envelope import Envelope, Points
from .target import Target

_LEAPFROGS = 8  # With steps near 0.4, a quarter to a half of a standard normal's period.
_TRAJECTORIES = 3  # In one call, after which the chains of a well-fitted mode are independent.
_ACCEPTANCE = 0.8  # Above the optimum of 0.65, since some chains are in harder places than most.
_SHRINKAGE = 0.25  # Dual averaging's gamma. Hundreds of chains give it a clean signal to follow.


def _adaptation() -> tuple[Callable, Callable, Callable]:
    from blackjax.adaptation.step_size import dual_averaging_adaptation

    return dual_averaging_adaptation(_ACCEPTANCE, t0=2, gamma=_SHRINKAGE)


def trajectories(log_target: Callable[[Array], Array], inputs: tuple) -> tuple:
    import blackjax

    seed, envelope, tuning, variates = inputs
    key, first = jr.wrap_key_data(seed, impl="threefry2x32"), jnp.zeros((), int)

    def log_density(z: Array) -> Array:
        position, log_jacobian = envelope.position(z, first)
        return log_target(position) + log_jacobian

    def one(key: Array, z: Array, step_size: Array) -> tuple:
        metric = jnp.ones_like(z)
        hmc = BlackJax(
            blackjax.hmc, step_size, inverse_mass_matrix=metric, num_integration_steps=_LEAPFROGS
        )
        point, info = hmc.step(key, Point.of(z, 0.0, 0.0), Density(log_density))  # It reads only z.
        return point.position, jnp.nan_to_num(info.acceptance), info.cost

    def step(t: Array, carry: tuple) -> tuple:
        variates, tuning, cost = carry
        # Lengths differ from chain to chain and from step to step, so that no orbit resonates.
        jitter = jnp.roll(jnp.linspace(0.3, 1, len(variates)), t * len(variates) // _TRAJECTORIES)
        keys, sizes = jr.split(jr.fold_in(key, t), len(variates)), jnp.exp(tuning.log_step_size)
        variates, acceptance, spent = jax.vmap(one)(keys, variates, sizes * jitter)
        return variates, _adaptation()[1](tuning, acceptance.mean()), cost + spent.total()

    variates, tuning, cost = lax.fori_loop(0, _TRAJECTORIES, step, (variates, tuning, Cost.of(0)))
    return jax.vmap(lambda z: envelope.position(z, first)[0])(variates), tuning, cost


class Hamiltonian:
    """Moves the chains of one mode, and keeps their step size from call to call."""

    def __init__(self, target: Target):
        self.target = target
        self._program = program(eqx.Partial(trajectories, target.log_density))
        # Dual averaging leans towards ten times its first step, and a good step is dim^(-1/4).
        first = _adaptation()[0](0.1 * target.dim**-0.25)
        self.tuning: Any = jax.tree.map(np.asarray, first)

    def move(self, envelope: Envelope, starts: Points) -> Points:
        """New positions, by the envelope's first component."""
        self.target.afford(len(starts) * _TRAJECTORIES * (_LEAPFROGS + 2))
        seed = self.target.rng.integers(2**32, size=2, dtype=np.uint32)
        variates = envelope.standardize(starts)[0][:, 0].astype(jnp.result_type(float))
        ends, self.tuning, cost = self._program((seed, envelope, self.tuning, variates))
        self.target.charge(cost.calls)
        return ends.astype(np.float64)
