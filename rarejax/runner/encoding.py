"""Estimates and tuned states as plain JSON. Nothing is pickled, and no code is named in a file."""

import base64
import dataclasses
import math
import zlib
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.estimate import Estimate
from ..core.ladder import Ladder
from ..estimators.direct import Hits
from ..estimators.stages import Stages
from ..estimators.tail import WeightTail
from ..proposals.components import Components

T = TypeVar("T", bound=type)

# The names of these classes and of their fields are part of the format of stored results.
# A field may be added if it has a default, which older files then take.
_KINDS: dict[str, type] = {}


def storable(kind: T) -> T:
    _KINDS[kind.__name__] = kind
    return kind


for _kind in (Components, Estimate, Hits, Ladder, Stages, WeightTail):
    storable(_kind)


def encode(value: Any) -> Any:
    if type(value) in _KINDS.values():
        fields = {
            field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"$kind": type(value).__name__, **fields}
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
        kind = _KINDS[value["$kind"]]
        built: Any = object.__new__(kind)  # The fields were checked when they were first made.
        for field in dataclasses.fields(kind):
            added = field.name not in value and field.default is not dataclasses.MISSING
            content = field.default if added else _decode(value[field.name])
            object.__setattr__(built, field.name, content)
        return built
    return {name: _decode(item) for name, item in value.items()}
