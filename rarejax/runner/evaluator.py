"""An event that is compiled once, for every step of a run to share."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key, UInt32

from ..core import trees
from ..core.cost import Cost
from ..core.event import AbstractEvent, Outcome
from ..core.keys import as_key, host_generator
from ..core.noise import normal
from ..core.status import Objection
from .budget import Budget
from .devices import Resident, draws_no_noise, result_shapes, team


def real(values: Any) -> np.ndarray:
    """Host values in the float type that programs use, so that they recompile nothing."""
    return np.asarray(values, jnp.result_type(float))


def cost_fields(cost: Cost) -> dict[str, Any]:
    """The fields of an `Estimate` that say what a batch cost, summed on the host."""
    return {
        "calls": int(np.sum(cost.calls)),
        "work": int(np.sum(cost.work)),
        "flags": int(Objection.NAN) * bool(np.any(cost.nans)),
    }


class HostKeys:
    """Random streams with numbers for names, made on the host.

    JAX's cipher takes longer to compile than all else in a small program, so those get raw keys.
    Names that differ only by trailing zeros give the same stream.
    """

    def __init__(self, key: Key[Array, ""]):
        self._seed = int(host_generator(key).integers(2**63))

    def raw(self, *numbers: int) -> UInt32[np.ndarray, " 2"]:
        return np.random.SeedSequence([self._seed, *numbers]).generate_state(2)

    def rng(self, *numbers: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, *numbers])


def _normals(shape: tuple[int, int], item: tuple[Array, Array]) -> Array:
    return item[1] * normal(as_key(item[0]), shape)


@draws_no_noise
def _examine(event: AbstractEvent, noise: Array, level: Array) -> tuple[Outcome, Array]:
    return jax.vmap(event.examine, (0, None))(noise, level)


class Evaluator:
    """Evaluates an event on batches of noise that stay on the workers' devices.

    A decoder takes seconds to compile. So the probe, the search, the mixture's draws and splitting
    make their noise in small programs of their own, and all pass it to this one.

    Args:
        batch: The noise vectors in a batch.
        frugal: Use one worker and start no work ahead, so that no call is made in vain.
    """

    def __init__(self, event: AbstractEvent, batch: int, frugal: bool = False):
        self.event, self.batch, self.frugal, self.team = event, batch, frugal, team(alone=frugal)
        self._program = self.team.program(eqx.Partial(_examine, event))
        self._uncensored = self.team.place([real(0)] * self.team.width)

    def __call__(self, noise: Resident, level: Resident | None = None) -> Resident:
        """`event.examine` of each row: a pair of outcomes and evidence."""
        return self._program(noise, self._uncensored if level is None else level)

    @functools.cached_property
    def normals(self) -> Callable[[Resident], Resident]:
        """From pairs of a raw key and a standard deviation to batches of noise."""
        return self.team.program(eqx.Partial(_normals, (self.batch, self.event.dim)))

    @functools.cached_property
    def _shapes(self) -> Outcome:
        noise = jax.ShapeDtypeStruct((self.batch, self.event.dim), real(0).dtype)
        return result_shapes(eqx.Partial(_examine, self.event), noise, real(0))[0]

    @property
    def losses(self) -> int:
        """How many losses an outcome has."""
        return self._shapes.log_losses.shape[1]

    def placeholder(self) -> Resident:
        """Outcomes of the right shape that cost no call, for compiling other programs."""
        zeros = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), self._shapes)
        return self.team.place([zeros] * self.team.width)

    def stream(self, job: Callable[[Resident], Resident], items: Iterable[Any]) -> Iterator[Any]:
        """The result of `job` for each item, in order, from all the workers."""
        return self.team.stream(job, items, math.inf if self.frugal else 4)

    def batches(self, points: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "_ batch dim"]:
        """Points on the host as whole batches. Zeros fill the last."""
        padded = real(np.pad(points, ((0, -len(points) % self.batch), (0, 0))))
        return padded.reshape(-1, self.batch, self.event.dim)

    def at(self, points: Float[np.ndarray, "points dim"], budget: Budget) -> Outcome:
        """The outcomes of one or more points on the host. The budget pays for whole batches.

        A NaN here does not end the run, since a search goes far beyond likely inputs.
        """
        results = [outcomes for outcomes, _ in self.stream(self, self.batches(points))]
        outcomes: Outcome = jax.tree.map(lambda *leaves: np.concatenate(leaves), *results)
        budget.charge(dataclasses.replace(outcomes.cost, nans=0 * outcomes.cost.nans))
        return trees.index(outcomes, slice(len(points)))
