"""What the optimizer moves: changes to each table of weights, from coarse to fine.

A table is its start, plus a piecewise linear curve over the iterations, such a curve for each
block, a number for each iteration and one for each entry. The coarse parts pool the gradients of
many weights, and so learn from few frames.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..codes.circulants import find_circulants
from ..codes.code import Code
from ..decoding.receiver import Receiver
from ..decoding.weights import COLUMN_TABLES, MAX_SCALE, Table, Weights
from .settings import SETTINGS

Parameters = dict[str, list[Array]]
SHARINGS = ("block", "iteration")


def first_weights(code: Code, receiver: Receiver, sharing: str) -> Weights:
    """The receiver's own weights, or its scale and offset, in the tables that will be trained."""
    if sharing not in SHARINGS:
        raise ValueError(f"The sharing is {sharing!r}. Choose from {', '.join(SHARINGS)}.")
    tables: dict[str, Any] = {"scale": [[receiver.scale]], "channel_scale": [[1.0]]}
    if receiver.offset:
        tables["offset"] = [[receiver.offset]]
    if isinstance(receiver.weights, Weights):
        tables |= {name: t[: receiver.iterations] for name, t in receiver.weights.tables().items()}
    tables.setdefault("unsatisfied_scale", tables["scale"])
    size = find_circulants(code.matrix).size if sharing == "block" else 1
    for name, table in tables.items():
        blocks = (code.n if name in COLUMN_TABLES else code.m) // size if size > 1 else 1
        columns = np.shape(table)[1]
        shape = receiver.iterations, blocks if columns == 1 else columns
        tables[name] = np.broadcast_to(table, shape)
    return Weights(
        **tables,
        matrix_sha256=code.digest,
        schedule=receiver.schedule,
        bits=receiver.bits or (),
        step=receiver.step if receiver.bits else None,
    )


def with_tables(weights: Weights, tables: dict[str, Any]) -> Weights:
    """Weights for the same code and decoder, with other values."""
    return eqx.tree_at(
        lambda own: [getattr(own, name) for name in tables],
        weights,
        [jnp.asarray(table, jnp.float32) for table in tables.values()],
    )


def first_stage(iterations: int) -> int:
    """How many iterations are not trained."""
    return int(SETTINGS.first_stage * iterations)


def with_single_scale(weights: Weights, scale: float, iterations: int | None = None) -> Weights:
    """With normalized min-sum in this many first iterations; by default in all."""
    values = {"scale": scale, "unsatisfied_scale": scale, "channel_scale": 1}
    tables = {name: np.array(table) for name, table in weights.tables().items()}
    for name, table in tables.items():
        table[:iterations] = values.get(name, 0)
    return with_tables(weights, tables)


def fine_parts(parameters: Any) -> Any:
    """True for all parts but the curve that a whole table shares."""
    return jax.tree.map_with_path(lambda path, _: bool(path) and path[-1].idx > 0, parameters)


class Parametrization(eqx.Module):
    start: Weights
    curves: Float[Array, "iterations knots"]

    def __init__(self, start: Weights):
        count, first = start.iterations, first_stage(start.iterations)
        later = first + (count - 1 - first) * np.array(SETTINGS.knots)
        knots = np.unique(np.round([0, max(first - 1, 0), *later]))
        hats = [np.interp(np.arange(count), knots, unit) for unit in np.eye(len(knots))]
        self.start, self.curves = start, jnp.asarray(np.transpose(hats), jnp.float32)

    def zeros(self) -> Parameters:
        """The parameters that give the start."""
        return {
            name: [
                jnp.zeros((rows, columns), jnp.float32)
                for rows in self.curves.shape[::-1]
                for columns in (1, table.shape[1])
            ]
            for name, table in self.start.tables().items()
        }

    def tables(self, parameters: Parameters) -> dict[str, Table]:
        """An unsatisfied check's weights move with a satisfied one's, and then on their own."""
        moves, tables = {}, {}
        for name, parts in parameters.items():
            curve, blocks, rows, entries = (
                pace * part for pace, part in zip(SETTINGS.paces, parts, strict=True)
            )
            smooth = jnp.matmul(self.curves, curve + blocks, precision="highest")
            moves[name] = smooth + rows + entries
        for name, start in self.start.tables().items():
            table, usual = start + moves[name], moves.get(name.removeprefix("unsatisfied_"))
            if name.startswith("unsatisfied_") and usual is not None:
                table += usual if usual.shape == table.shape else usual.mean(axis=1, keepdims=True)
            # A weight at a bound keeps its gradient, and so can leave again.
            free = jax.lax.stop_gradient(table)
            tables[name] = jnp.clip(free, 0, MAX_SCALE) + (table - free)
        return tables
