"""The values of flags."""

import argparse
import math
from decimal import Decimal, InvalidOperation
from typing import Any

_MAX_POINTS = 1000
_LEAST_STEP = Decimal("1e-300")  # About the smallest float.


def levels(text: str) -> list[float]:
    """A number, or FIRST:LAST:STEP with both ends included."""
    first, step, count = _progression(text, 10**6)
    if count > _MAX_POINTS:
        raise argparse.ArgumentTypeError(
            f"{text!r} has {count:.7g} points; the limit is {_MAX_POINTS}"
        )
    return [float(first + i * step) for i in range(count)]


def bit_range(text: str) -> range:
    """The same for bits, of which there may be any number."""
    first, step, count = _progression(text, 10**7)
    if first % 1 or step % 1:
        raise argparse.ArgumentTypeError(f"{text!r}: bits must be whole numbers")
    return range(int(first), int(first + count * step), int(step))


def _progression(text: str, bound: int) -> tuple[Decimal, Decimal, int]:
    try:
        parts = [Decimal(part) for part in text.split(":")]
        if len(parts) > 3 or not all(part.is_finite() for part in parts):
            raise InvalidOperation
    except InvalidOperation:
        raise argparse.ArgumentTypeError(
            f"{text!r} is neither a number nor FIRST:LAST:STEP"
        ) from None
    if large := [part for part in parts if part.copy_abs() >= bound]:
        raise argparse.ArgumentTypeError(
            f"{text!r}: {large[0]:g} is too large; the limit is {bound}"
        )
    if len(parts) == 1:
        return parts[0], Decimal(1), 1
    first, last, step = (*parts, Decimal(1))[:3]
    if 0 < step.copy_abs() < _LEAST_STEP:
        raise argparse.ArgumentTypeError(f"{text!r}: steps of {step:g} give too many points")
    if step == 0 or (last - first) / step < 0:
        raise argparse.ArgumentTypeError(
            f"{text!r}: steps of {step} never lead from {first} to {last}"
        )
    return first, step, int((last - first) / step) + 1


def whole(text: str) -> int:
    """An integer, which may be written as 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not number.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text) if text.isdecimal() else int(number)


def whole_or_list(text: str) -> int | list[int]:
    """An integer, or several with commas between them."""
    numbers = [whole(part) for part in text.split(",")]
    return numbers if len(numbers) > 1 else numbers[0]


def given(args: argparse.Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}
