"""Steps of an optax optimizer on the frames that the decoder finds hard."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Key

from ...core.keys import host_generator
from ...runner.budget import Budget
from ...runner.devices import team
from ...runner.evaluator import real
from ..decoding.weights import Table, Weights
from ..problem import Problem
from .frames import Frames, reweighted
from .loss import Batch, loss_and_gradient
from .parameters import Parameters, Parametrization, fine_parts, with_tables
from .settings import SETTINGS


@functools.cache
def default_optimizer() -> optax.GradientTransformation:
    """AdamW with a rate that falls as one over the steps, and a memory short enough for a round."""

    def rate(step: Array) -> Array:
        return SETTINGS.learning_rate / (1 + step / SETTINGS.settling_steps)

    return optax.adamw(rate, b2=0.99, weight_decay=SETTINGS.decay, mask=fine_parts)


def fingerprint(optimizer: optax.GradientTransformation) -> list[str]:
    """Tells optimizers apart in a checkpoint, by their state and their steps down a parabola."""
    optimizer, x = optax.with_extra_args_support(optimizer), jnp.array([1.0, -3.0], jnp.float32)

    def step(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], None]:
        (x, state), parabola = carry, lambda x: jnp.sum(x**2)
        extras = {"value": parabola(x), "grad": 2 * x, "value_fn": parabola}
        move, state = optimizer.update(2 * x, state, x, **extras)  # type: ignore[attr-defined]
        return (x + move, state), None

    (end, state), _ = jax.lax.scan(step, (x, optimizer.init(x)), length=3)
    return [str(len(jax.tree.leaves(state))), *(f"{moved:.3g}" for moved in (end - x).tolist())]


@eqx.filter_jit
def _step(
    optimizer: Any,
    form: Parametrization,
    objective: Any,
    position: tuple[Parameters, Any],
    results: list[tuple[Array, dict[str, Table]]],
    batches: list[Batch],
) -> tuple[tuple[Parameters, Any], dict[str, Table]]:
    """The next parameters and state of the optimizer, and the tables that they give."""

    def mean(results: list[Any]) -> Any:
        return jax.tree.map(lambda *leaves: sum(leaves) / len(leaves), *results)

    @jax.custom_vjp
    def loss_at(tables: dict[str, Table]) -> Array:  # Only a line search calls it.
        return with_gradient(tables)[0]

    def with_gradient(tables: dict[str, Table]) -> Any:
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *batches)
        each = jax.lax.map(lambda batch: objective((tables, batch)), stacked)
        return jax.tree.map(lambda leaf: leaf.mean(axis=0), each)

    loss_at.defvjp(with_gradient, lambda slopes, by: (jax.tree.map(lambda x: by * x, slopes),))
    (parameters, state), (loss, slopes) = position, mean(results)
    (gradient,) = jax.vjp(form.tables, parameters)[1](slopes)
    extras = {"value": loss, "grad": gradient, "value_fn": lambda p: loss_at(form.tables(p))}
    update = optax.with_extra_args_support(optimizer).update
    moves, state = update(gradient, state, parameters, **extras)
    parameters = jax.tree.map(jnp.add, parameters, moves)
    return (parameters, state), form.tables(parameters)


class Descent:
    """Descends the loss at two noise levels at once, in the `floor` and in the `waterfall`."""

    def __init__(
        self,
        optimizer: optax.GradientTransformation,
        start: Weights,
        floor: Problem,
        waterfall: Problem,
    ):
        self.optimizer, self.form, self.floor = optimizer, Parametrization(start), floor
        self._objective = eqx.Partial(loss_and_gradient, floor.event, waterfall.event)
        self._team = team()
        self._program = self._team.program(self._objective)

    def first_position(self) -> tuple[Parameters, Any]:
        """The parameters of the start, with the optimizer's state."""
        parameters = self.form.zeros()
        return parameters, self.optimizer.init(parameters)

    def run(
        self,
        key: Key[Array, ""],
        position: tuple[Parameters, Any],
        frames: tuple[list[Frames], Frames],
        waterfall_share: float,
        steps: int,
        budget: Budget,
    ) -> tuple[tuple[Parameters, Any], Weights]:
        """The position after the steps, and the mean weights of their second half (Polyak, 1990).

        `frames` holds the floor's pools, which have about equal say, and the waterfall's. Within a
        pool a frame is drawn in proportion to its importance weight and its present hardness.
        """
        rng, tables = host_generator(key), jax.device_get(self.form.tables(position[0]))
        in_waterfall = np.arange(SETTINGS.lanes) < round(waterfall_share * SETTINGS.lanes)
        pools, waterfall, visited = [pool for pool in frames[0] if len(pool)], frames[1], []
        for step in range(steps):
            if step % SETTINGS.steps_between_looks == 0:
                problem = reweighted(self.floor, with_tables(self.form.start, tables))
                some = (pool.candidates(rng, SETTINGS.candidates // len(pools)) for pool in pools)
                hard = Frames.all_of(some).decoded(problem, budget)
            batches = []
            for _ in range(SETTINGS.passes):
                noise = waterfall.draw(rng, in_waterfall.sum()), hard.draw(rng, sum(~in_waterfall))
                batches.append(Batch(real(np.concatenate(noise)), in_waterfall))
            inputs = [(tables, batch) for batch in batches]
            results = list(self._team.stream(self._program, inputs, patience=0))
            position, tables = _step(
                self.optimizer, self.form, self._objective, position, results, batches
            )
            visited.append(tables := jax.device_get(tables))
            if not all(np.isfinite(table).all() for table in tables.values()):
                raise ValueError("The optimizer made a weight NaN. Lower its learning rate.")
            budget.show(f"step {step + 1} of {steps}, loss {results[0][0]:.2f}")
            if budget.exhausted:
                break
        mean = jax.tree.map(lambda *rows: np.mean(rows, axis=0), *visited[len(visited) // 2 :])
        return position, with_tables(self.form.start, mean)
