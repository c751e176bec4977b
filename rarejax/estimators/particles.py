"""Annealed importance sampling (Neal, 2001) and SMC samplers (Del Moral et al., 2006)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from ..core.arguments import checked
from ..core.cost import Cost
from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..core.logspace import effective_size, log_ratio
from ..core.noise import replica_keys
from ..core.path import AbstractPath, Point
from ..core.status import Objection
from ..core.tracing import not_differentiable
from ..kernels.base import AbstractKernel
from ..kernels.repeat import Repeat
from .sequential import Population
from .stages import Stages
from .weights import WeightLog


def first_population(key: Key[Array, ""], path: AbstractPath, size: int) -> Population:
    """Exact draws from the start of a path."""
    points = jax.vmap(lambda key: path.at(path.start)(path.sample(key)))(jr.split(key, size))
    return Population.of(points, points.cost)


def climb(population: Population, path: AbstractPath, eta: Float[Array, ""]) -> Population:
    """Reweight a population of points to another stage."""
    old: Point = population.particles
    new = jax.vmap(path.move, (0, None))(old, eta)
    return population.reweighted(new, log_ratio(new.log_factor, old.log_factor), new.cost)


def mutate(
    key: Key[Array, ""],
    population: Population,
    path: AbstractPath,
    eta: Array,
    kernel: AbstractKernel,
) -> tuple[Population, Float[Array, ""]]:
    """Move every point by one step of `kernel`. Also gives the acceptance of the living."""
    keys = jr.split(key, len(population.log_weights))
    points, info = jax.vmap(lambda k, p: kernel.step(k, p, path.at(eta)))(
        keys, population.particles
    )
    acceptance = jnp.mean(jnp.exp(population.log_weights) * info.acceptance)
    cost = population.cost + info.cost.total()
    return eqx.tree_at(lambda p: (p.particles, p.cost), population, (points, cost)), acceptance


class Ascent(eqx.Module):
    """One population on its way up a ladder, with what it has seen at each stage."""

    population: Population
    log_constants: Float[Array, " room"]
    acceptance: Float[Array, " room"]
    overlap: Float[Array, " room"]


class ParticleSampler(eqx.Module):
    """Starts and advances one population. The host can so run a ladder stage by stage."""

    path: AbstractPath
    kernel: AbstractKernel
    ladder: Ladder
    resample_below: Float[Array, ""] | None

    def start(self, key: Key[Array, ""], size: int) -> Ascent:
        ones = jnp.ones(len(self.ladder.etas))
        log_constants = jnp.full_like(ones, -jnp.inf).at[0].set(0)
        population = first_population(jr.fold_in(key, 0), self.path, size)
        return Ascent(population, log_constants, ones, ones)

    def advance(self, key: Key[Array, ""], ascent: Ascent, j: Int[Array, ""]) -> Ascent:
        """From stage `j - 1` to stage `j`."""
        climbed = climb(ascent.population, self.path, self.ladder.etas[j])
        return self._settle(key, ascent, climbed, j)

    def _settle(self, key: Array, ascent: Ascent, population: Population, j: Array) -> Ascent:
        resample_key, move_key = jr.split(jr.fold_in(key, j))
        eta, steps = self.ladder.etas[j], self.ladder.steps[j]
        overlap = effective_size(population.log_weights) / len(population.log_weights)
        if self.resample_below is not None:
            population = population.resampled(resample_key, self.resample_below)
        kernel = Repeat(self.kernel.rescaled(self.ladder.step_scales[j]), steps)
        population, acceptance = mutate(move_key, population, self.path, eta, kernel)
        return Ascent(
            population,
            ascent.log_constants.at[j].set(population.log_constant + population.rounding),
            ascent.acceptance.at[j].set(jnp.where(steps > 0, acceptance, 1)),
            ascent.overlap.at[j - 1].set(overlap),
        )

    def run(self, keys: Key[Array, " populations"], size: int) -> tuple[Ascent, WeightLog]:
        """Take independent populations up the whole ladder."""

        def step(j: Array, carry: tuple[Ascent, WeightLog]) -> tuple[Ascent, WeightLog]:
            (ascents, record), eta = carry, self.ladder.etas[j]
            new = jax.vmap(lambda one: climb(one, self.path, eta))(ascents.population)
            record = record.after(j - 1, new.log_constant, new.log_weights, self.resample_below)
            return jax.vmap(self._settle, (0, 0, 0, None))(keys, ascents, new, j), record

        first = jax.vmap(lambda key: self.start(key, size))(keys)
        record = WeightLog.empty(len(self.ladder.etas), (len(keys), size))
        return lax.fori_loop(1, self.ladder.size, step, (first, record))

    def summarize(self, ascents: Ascent, record: WeightLog) -> Estimate:
        """The estimate from a batch of independent populations."""

        def log_losses(population: Population) -> Array:
            return population.log_integral(jax.vmap(self.path.log_losses)(population.particles))

        stages = Stages.of(
            self.ladder,
            ascents.log_constants,
            acceptance=ascents.acceptance,
            overlap=ascents.overlap,
        )
        cost: Cost = ascents.population.cost
        log_values = ascents.log_constants[:, self.ladder.size - 1]
        weights = record.closed(self.ladder.size - 1, log_values, ascents.population.log_weights)
        return Estimate.from_replicas(
            log_values,
            cost,
            log_losses=jax.vmap(log_losses)(ascents.population),
            details=stages.run_with(self.ladder, weights),
        ).objecting(Objection.INVALID_PATH, ~(self.path.nested & self.ladder.spans(self.path)))


@checked
@not_differentiable
@eqx.filter_jit
def sequential_monte_carlo(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_particles: int = 256,
    num_replicas: int = 16,
    resample_below: ArrayLike | None = 0.8,
) -> Estimate:
    """Estimate the ratio of the ladder's end constants by populations that are resampled.

    On `ScoreLevels` this is multilevel splitting. It is unbiased if the ladder was chosen with
    another key and the path is nested. Otherwise it comes out low, and `status` says so.
    """
    below = None if resample_below is None else jnp.asarray(resample_below, float)
    sampler = ParticleSampler(path, kernel, ladder, below)
    return sampler.summarize(*sampler.run(replica_keys(key, num_replicas), num_particles))


@checked
@not_differentiable
def annealed_importance(
    key: Key[Array, ""],
    path: AbstractPath,
    kernel: AbstractKernel,
    ladder: Ladder,
    *,
    num_replicas: int = 256,
) -> Estimate:
    """Annealed importance sampling: `sequential_monte_carlo` with one particle to a replica.

    It is unbiased on nested paths, but of use only on smooth ones, since a particle that falls
    outside the next stage is lost.
    """
    return sequential_monte_carlo(
        key, path, kernel, ladder, num_particles=1, num_replicas=num_replicas, resample_below=None
    )
