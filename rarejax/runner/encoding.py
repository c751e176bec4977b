"""Estimates and tuned states as plain JSON. Nothing is pickled, and no code is named in a file."""

import base64
import dataclasses
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..estimators.direct import Hits
from ..estimators.stages import Stages
from ..estimators.tail import WeightTail
from ..estimators.weights import ParticleWeights
from ..proposals.components import Components

T = TypeVar("T", bound=type)

# The names in these tables are format 1, and never change. The classes and attributes may.
_KINDS: dict[str, type] = {}
_TABLES: dict[type, tuple[str, dict[str, str]]] = {}


def storable(name: str, fields: Mapping[str, str] | Sequence[str]) -> Callable[[T], T]:
    """A decorator that gives a dataclass its names in stored files.

    Args:
        name: The record's `$kind`.
        fields: Each stored field's name and the attribute that holds it, or only the names where
            they are the same. A field that an older file lacks takes the dataclass's default, and
            one that only the file has is ignored. A subclass inherits its base's names.
    """
    own = dict(fields) if isinstance(fields, Mapping) else {field: field for field in fields}

    def register(kind: T) -> T:
        table = _TABLES.get(kind.__mro__[1], ("", {}))[1] | own
        attributes = sorted(field.name for field in dataclasses.fields(kind))
        if attributes != sorted(table.values()):
            raise TypeError(
                f"{kind.__name__} has the fields {attributes}, but the table of {name!r} names "
                f"{sorted(table.values())}. Give each field one stored name."
            )
        _KINDS[name], _TABLES[kind] = kind, (name, table)
        return kind

    return register


storable(
    "Components",
    ("indices", "shifts", "roles", "log_masses", "groups", "tags", "dim", "across", "threshold",
     "orbits", "log_weights", "along", "unmoved"),
)(Components)  # fmt: skip
storable(
    "Estimate",
    ("log_value", "moments", "replicas", "survivors", "log_largest", "calls", "work", "flags",
     "log_ceiling", "losses", "details", "log_floor", "binary"),
)(Estimate)  # fmt: skip
storable("Hits", ("numbers",))(Hits)
storable("Ladder", ("etas", "steps", "step_scales", "log_ratios", "size", "lengths"))(Ladder)
storable(
    "Stages",
    ("etas", "size", "alive", "strayed", "log_total", "acceptance", "overlap", "outside", "lost",
     "steps", "step_scales", "weights"),
)(Stages)  # fmt: skip
storable(
    "ParticleWeights",
    ("steps", "log_totals", "log_squares", "shares", "resamplings", "variance", "log_plain_square",
     "last", "worst"),
)(ParticleWeights)  # fmt: skip
storable("WeightTail", ("log_weights",))(WeightTail)


def encode(value: Any) -> Any:
    if type(value) in _TABLES:
        name, table = _TABLES[type(value)]
        return {"$kind": name, **{key: encode(getattr(value, own)) for key, own in table.items()}}
    if isinstance(value, np.ndarray | jax.Array):
        array = np.asarray(value)
        array = array.astype(array.dtype.newbyteorder("<"))
        data = base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()
        return {"$array": array.dtype.str, "shape": list(array.shape), "data": data}
    if isinstance(value, np.generic):
        return encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, tuple):
        return {"$tuple": [encode(item) for item in value]}
    if isinstance(value, list):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {name: encode(item) for name, item in value.items()}
    return value


def decode(value: Any) -> Any:
    try:
        return _decode(value)
    except (KeyError, TypeError, ValueError, zlib.error) as error:
        raise ValueError(f"A stored result is damaged ({error!r}).") from None


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        data = zlib.decompress(base64.b64decode(value["data"]))
        return np.frombuffer(data, np.dtype(value["$array"])).reshape(value["shape"]).copy()
    if "$float" in value:
        return float(value["$float"])
    if "$tuple" in value:
        return tuple(_decode(value["$tuple"]))
    if "$kind" in value:
        return _record(value)
    return {name: _decode(item) for name, item in value.items()}


def _record(stored: dict[str, Any]) -> Any:
    kind = _KINDS[stored["$kind"]]
    keys = {attribute: key for key, attribute in _TABLES[kind][1].items()}
    built: Any = object.__new__(kind)  # The fields were checked when they were first made.
    for field in dataclasses.fields(kind):
        key = keys[field.name]
        if key not in stored and field.default is not dataclasses.MISSING:
            content = field.default
        elif key not in stored and field.default_factory is not dataclasses.MISSING:
            content = field.default_factory()
        else:
            content = _decode(stored[key])
        object.__setattr__(built, field.name, content)
    return built
