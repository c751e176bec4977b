"""The weights of a weighted min-sum decoder (Nachmani et al., 2018), and their file."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...runner.atomic import write_atomically
from ..codes.code import Code

FORMAT, VERSION = "rarejax-weights", 1
ROW_TABLES = ("scale", "offset", "unsatisfied_scale", "unsatisfied_offset")
COLUMN_TABLES = ("channel_scale", "channel_offset")
MAX_SCALE = 8.0  # Up to here a fixed-point product is exact in float32.
MAX_OFFSET = 1000.0
_MADE_FOR = ("matrix_sha256", "schedule", "bits", "step")

Table = Float[Array, "iterations blocks"]


def _table(name: str, values: Any) -> Table | None:
    if values is None:
        return None
    if not isinstance(values, jax.Array):
        try:
            values = np.asarray(values)
        except ValueError:
            raise ValueError(f"The rows of `{name}` differ in length.") from None
    if values.dtype.kind not in "fiu" or values.ndim not in (1, 2) or values.size == 0:
        raise ValueError(
            f"`{name}` must hold one number, or one row of numbers, for each iteration."
        )
    return jnp.asarray(values, jnp.float32).reshape(len(values), -1)


class Weights(eqx.Module):
    """Scales and offsets of min-sum, as tables with one row for each iteration.

    A table with B columns splits the checks (for the channel, the bits) into B equal runs, which
    are the block rows or block columns of a quasi-cyclic code. One column serves them all. Scales
    lie in [0, 8]. Offsets are LLRs, and are not negative. `BeliefPropagation` has the arithmetic.

    Args:
        scale: Multiplies the size of a check's reply,
        offset: from which this is then subtracted; by default 0.
        unsatisfied_scale: Takes the place of `scale` at a check that is unsatisfied.
        unsatisfied_offset: The same for `offset`.
        channel_scale: Multiplies the channel value in a bit's messages; by default 1.
        channel_offset: Is then subtracted from its size; by default 0.
        matrix_sha256: If given, the weights are refused for a code with another `digest`.
        schedule: If given, they are refused for a decoder with another schedule.
        bits: The same for the widths of fixed point, where `()` stands for floating point.
        step: The same for the step of fixed point.

    >>> Weights([0.75, 0.875], channel_scale=[[1, 1.25], [1, 1.5]]).iterations
    2
    """

    scale: Table
    offset: Table | None
    unsatisfied_scale: Table | None
    unsatisfied_offset: Table | None
    channel_scale: Table | None
    channel_offset: Table | None
    matrix_sha256: str | None = eqx.field(static=True)
    schedule: str | None = eqx.field(static=True)
    bits: tuple[int, ...] | None = eqx.field(static=True)
    step: float | None = eqx.field(static=True)

    def __init__(
        self,
        scale: Any,
        offset: Any = None,
        *,
        unsatisfied_scale: Any = None,
        unsatisfied_offset: Any = None,
        channel_scale: Any = None,
        channel_offset: Any = None,
        matrix_sha256: str | None = None,
        schedule: str | None = None,
        bits: tuple[int, ...] | None = None,
        step: float | None = None,
    ):
        if (table := _table("scale", scale)) is None:
            raise ValueError("Weights need a `scale` for each iteration.")
        self.scale, self.offset = table, _table("offset", offset)
        self.unsatisfied_scale = _table("unsatisfied_scale", unsatisfied_scale)
        self.unsatisfied_offset = _table("unsatisfied_offset", unsatisfied_offset)
        self.channel_scale = _table("channel_scale", channel_scale)
        self.channel_offset = _table("channel_offset", channel_offset)
        self.matrix_sha256, self.schedule = matrix_sha256, schedule
        self.bits = None if bits is None else tuple(map(int, bits))
        self.step = None if step is None else float(step)
        self._check_tables()

    @property
    def iterations(self) -> int:
        return len(self.scale)

    def tables(self) -> dict[str, Table]:
        """The tables that were given, by name."""
        tables = {name: getattr(self, name) for name in (*ROW_TABLES, *COLUMN_TABLES)}
        return {name: table for name, table in tables.items() if table is not None}

    def digest(self) -> str:
        """The SHA-256 of the tables, whatever file they came from."""
        values = {name: np.asarray(table).tolist() for name, table in self.tables().items()}
        return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()

    def _check_tables(self) -> None:
        for name, table in self.tables().items():
            if len(table) != self.iterations:
                raise ValueError(
                    f"`{name}` has {len(table)} iterations, but `scale` has {self.iterations}."
                )
            if isinstance(table, jax.core.Tracer):
                continue
            most, values = MAX_SCALE if "scale" in name else MAX_OFFSET, np.asarray(table)
            if len(bad := values[~((values >= 0) & (values <= most))]):
                raise ValueError(f"`{name}` holds {bad[0]:g}. Its values must be 0 to {most:g}.")

    def check_fit(
        self, code: Code, iterations: int, schedule: str, bits: tuple[int, ...] | None, step: float
    ) -> None:
        """Raise a `ValueError` unless these weights can serve such a decoder of `code`."""
        self._check_tables()
        if iterations > self.iterations:
            raise ValueError(
                f"The weights cover {self.iterations} iterations, but the decoder makes up to "
                f"{iterations}. Set its iterations to {self.iterations} or fewer."
            )
        for name, table in self.tables().items():
            count, nodes = (code.m, "checks") if name in ROW_TABLES else (code.n, "bits")
            if count % table.shape[1]:
                raise ValueError(
                    f"The weights' `{name}` has {table.shape[1]} blocks, which do not divide the "
                    f"code's {count} {nodes}."
                )
        if self.matrix_sha256 not in (None, code.digest):
            raise ValueError(
                "The weights were made for another code. To use them all the same, remove their "
                "`matrix_sha256`."
            )
        own = {"schedule": schedule, "bits": tuple(bits or ()), "step": step if bits else self.step}
        for name, value in own.items():
            if (made_for := getattr(self, name)) not in (None, value):
                raise ValueError(
                    f"The weights were made for {name} {made_for or 'float32'}, but the decoder "
                    f"has {value or 'float32'}. To use them all the same, remove their `{name}`."
                )


def save_weights(path: str | os.PathLike, weights: Weights) -> None:
    """Write JSON with one line for each iteration of each table. Every float32 reads back exact."""
    head = {"format": FORMAT, "version": VERSION}
    head |= {name: getattr(weights, name) for name in _MADE_FOR}
    entries = [f'"{name}": {json.dumps(v)}' for name, v in head.items() if v is not None]
    for name, table in weights.tables().items():
        rows = ",\n".join(f"    [{', '.join(map(str, row))}]" for row in np.asarray(table))
        entries.append(f'"{name}": [\n{rows}\n  ]')
    text = "{\n  " + ",\n  ".join(entries) + "\n}\n"
    write_atomically(path, text.encode())


def load_weights(path: str | os.PathLike) -> Weights:
    """Read a file that `save_weights` wrote, or one written by hand in its form."""
    try:
        fields = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a weights file: it is not JSON ({error}).") from None
    if not isinstance(fields, dict) or fields.pop("format", None) != FORMAT:
        raise ValueError(f'{path} is not a weights file: it lacks "format": "{FORMAT}".')
    if type(version := fields.pop("version", None)) is not int:
        raise ValueError(
            f'{path}: "version" is {json.dumps(version):.20}. It must be a whole number, '
            f"with no quotes, like {VERSION}."
        )
    if version != VERSION:
        raise ValueError(
            f"{path} has version {version} of the weights format, and this rarejax reads {VERSION}."
        )
    if unknown := sorted(set(fields) - {*ROW_TABLES, *COLUMN_TABLES, *_MADE_FOR}):
        raise ValueError(f"{path} has the field {unknown[0]!r}, which weights do not have.")
    try:
        return Weights(**{"scale": None, **fields})
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
