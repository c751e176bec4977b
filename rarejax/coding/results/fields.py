"""Check the fields of a result's line, which an editor or a script may have changed."""

import math
from typing import Any

_NUMBERS = (
    "ebn0_db", "esn0_db", "sigma", "crossover", "erasure", "raw_ber", "fer_rel_error",
    "ber_rel_error", "log10_fer", "log10_ber", "frames", "seconds", "n", "k", "rate",
    "undetected_fer", "undetected_fer_rel_error", "target_fer",
)  # fmt: skip
_LEVELS = ("ebn0_db", "esn0_db", "sigma", "crossover", "erasure", "raw_ber")
_INTERVALS = (
    "fer_interval",
    "ber_interval",
    "log10_fer_interval",
    "log10_ber_interval",
    "undetected_fer_interval",
    "ebn0_db_interval",
)
_TEXTS = ("channel", "code", "decoder", "method", "status")


def _is_number(value: Any) -> bool:
    """Null stands for an infinite number, or for a setting that does not apply."""
    return value is None or (type(value) in (int, float) and math.isfinite(value))


def check_fields(line: dict[str, Any]) -> None:
    """Raise a `ValueError` that names the first field with a value of the wrong kind."""
    for name, value in line.items():
        if name in _NUMBERS and not _is_number(value):
            wanted = "a number"
        elif name in ("fer", "ber") and not (_is_number(value) and (value or 0) >= 0):
            wanted = "a number from 0 up"
        elif name in _INTERVALS and not (
            isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))
        ):
            wanted = "a list of two numbers"
        elif name in _TEXTS and not isinstance(value, str):
            wanted = "text"
        else:
            continue
        raise ValueError(f"the field `{name}` is {value!r:.40}, but it must be {wanted}")
    if missing := [name for name in ("fer", "fer_interval") if name not in line]:
        raise ValueError(f"the field `{missing[0]}` is missing")
    if all(line.get(name) is None for name in _LEVELS):
        raise ValueError(f"there is no noise level: none of {', '.join(_LEVELS)} is set")
