"""One transition of a chain of LIS, and the new state's density at the stages on either side."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from ..core import trees
from ..core.cost import Cost
from ..core.event_paths import NoiseScaling
from ..core.ladder import Ladder
from ..core.path import AbstractPath, AbstractTarget, Point
from ..kernels.base import AbstractKernel, StepInfo
from ..kernels.crank_nicolson import CrankNicolson
from ..kernels.repeat import Repeat


class Visit(NamedTuple):
    point: Point
    info: StepInfo  # Its cost includes the two neighbours'.
    log_factor_behind: Float[Array, ""]  # At the previous stage.
    ahead: Point  # The same position at the next stage.


class _Unconstrained(AbstractTarget):
    """N(0, I), on which Crank–Nicolson accepts whatever it proposes."""

    gaussian = True

    def __call__(self, position: Array) -> Point:
        return Point.of(position, 0.0, 0.0)


def _free(point: Point) -> Point:
    return eqx.tree_at(lambda p: p.cost, point, Cost.of(0))


class Move(NamedTuple):
    """The move to state `t` of stage `j`. State 0 is the link, or else an exact draw."""

    path: AbstractPath
    kernel: AbstractKernel  # With this stage's step size.
    ladder: Ladder
    j: Int[Array, ""]
    t: Int[Array, ""]

    def __call__(self, key: Key[Array, ""], point: Point, forward: Bool[Array, ""]) -> Visit:
        update = self.kernel.kernel if type(self.kernel) is Repeat else self.kernel
        if type(self.path) is NoiseScaling and type(update) is CrankNicolson:
            return self._in_one_loop(key, point, update)
        point, info = self._transition(key, point, forward)

        def neighbour(k: Array) -> Point:
            eta = self.ladder.etas[k]
            return lax.cond(self._has(k), lambda: self.path.move(point, eta), lambda: _free(point))

        both = lax.map(neighbour, jnp.stack([self.j - 1, self.j + 1]))
        info = StepInfo(info.acceptance, info.cost + both.cost.total())
        return Visit(point, info, both.log_factor[0], trees.index(both, 1))

    def _has(self, stage: Array) -> Bool[Array, ""]:
        return (stage >= 0) & (stage < self.ladder.size)

    @property
    def _exact(self) -> Bool[Array, ""]:
        return (self.ladder.etas[self.j] == self.path.start) & ((self.t > 0) | (self.j == 0))

    def _transition(self, key: Array, point: Point, forward: Array) -> tuple[Point, StepInfo]:
        kernel, target = self.kernel, self.path.at(self.ladder.etas[self.j])

        def stay() -> tuple[Point, StepInfo]:
            return point, StepInfo(jnp.zeros(()), Cost.of(0))

        def draw() -> tuple[Point, StepInfo]:
            new = target(self.path.sample(key))
            return new, StepInfo((self.t > 0).astype(float), new.cost)

        def move() -> tuple[Point, StepInfo]:
            if kernel.reversible:
                return kernel.step(key, point, target)
            return lax.cond(
                forward,
                lambda: kernel.step(key, point, target),
                lambda: kernel.reversal().step(key, point, target),
            )

        return lax.switch(jnp.where(self._exact, 1, 2 * (self.t > 0)), [stay, draw, move])

    def _in_one_loop(self, key: Array, point: Point, update: CrankNicolson) -> Visit:
        """The same visit on Neal's path, with the event in one place, so that it compiles once.

        Each turn evaluates one position: first the draw or the proposals, which only the event can
        refuse, and then the final state at the previous stage and at the next.
        """
        path, j, exact, normal = self.path, self.j, self._exact, _Unconstrained()
        times = self.kernel.times if isinstance(self.kernel, Repeat) else 1
        updates = jnp.where(exact, 1, times * (self.t > 0)).astype(jnp.int32)

        def turn(i: Array, old: Visit) -> Visit:
            def propose() -> Array:
                own_key = jr.fold_in(key, i) if isinstance(self.kernel, Repeat) else key
                return update.step(own_key, normal(old.point.position), normal)[0].position

            moving = i < updates
            sources = [lambda: old.point.position, propose, lambda: path.sample(key)]
            position = lax.switch(jnp.where(moving, 1 + exact, 0), sources)
            stage = jnp.where(moving, j, jnp.where(i == updates, j - 1, j + 1))
            exists = self._has(stage)
            # The path's start costs no call.
            new = path.evaluate(position, jnp.where(exists, self.ladder.etas[stage], path.start))
            new = trees.select(exists, new, _free(old.point))
            accepted = moving & (new.log_factor > -jnp.inf)
            share = (accepted & (self.t > 0)).astype(float) / jnp.maximum(updates, 1)
            info = StepInfo(old.info.acceptance + share, old.info.cost + new.cost)
            return Visit(trees.select(accepted, new, old.point), info, old.ahead.log_factor, new)

        first = Visit(point, StepInfo(jnp.zeros(()), Cost.of(0)), point.log_factor, point)
        return lax.fori_loop(jnp.int32(0), updates + 2, turn, first)
