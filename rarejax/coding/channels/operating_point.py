"""The points of a sweep: noise levels on the scale on which they were given, or whole channels."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..codes.code import Code
from .base import AbstractChannel, as_channel
from .discrete import BinaryErasure, BinarySymmetric
from .gaussian import AWGN, db_from_sigma, sigma_from_db
from .modulation import Modulated, bits_per_symbol
from .quantiles import check_rising

SCALES = ("ebn0_db", "esn0_db", "sigma", "crossover", "erasure")
_GAUSSIAN_SCALES = SCALES[:3]


@dataclasses.dataclass(frozen=True)
class OperatingPoint:
    """A channel, with what its results say about it."""

    channel: AbstractChannel
    value: float  # The noise level as it was given, or else the raw bit error rate.
    fields: dict[str, Any]
    label: str

    @property
    def number(self) -> np.uint32:
        """For the point's key, which depends on its noise level and not on its place in a sweep."""
        return np.float32(self.fields["sigma"] or self.value).view(np.uint32)


def _gaussian(
    scale: str, value: float, code: Code, modulation: str, fading: str | None
) -> OperatingPoint:
    rate = code.rate * bits_per_symbol(modulation, fading)  # Information bits in a symbol.
    sigma = value if scale == "sigma" else sigma_from_db(value, rate if scale == "ebn0_db" else 1.0)
    plain = modulation == "bpsk" and fading is None
    channel = AWGN(sigma) if plain else Modulated(sigma, modulation, fading)
    levels = {"ebn0_db": db_from_sigma(sigma, rate), "esn0_db": db_from_sigma(sigma)}
    fields = {"channel": fading or "awgn", **levels, "sigma": sigma, scale: value}
    if modulation != "bpsk":
        fields["modulation"] = modulation
    label = {"ebn0_db": "{:g} dB", "esn0_db": "Es/N0 {:g} dB", "sigma": "σ {:g}"}[scale]
    return OperatingPoint(channel, value, fields, label.format(value))


def _two_valued(scale: str, value: float) -> OperatingPoint:
    name, kind = ("bsc", BinarySymmetric) if scale == "crossover" else ("bec", BinaryErasure)
    fields = {"channel": name, **dict.fromkeys(_GAUSSIAN_SCALES), scale: value}
    return OperatingPoint(kind(value), value, fields, f"p {value:g}")


def _given(channel: AbstractChannel, code: Code) -> OperatingPoint:
    check_rising(channel, code.n)
    raw_ber = float(f"{channel.raw_ber(code.n):.4g}")  # The rest is rounding, and may vary.
    fields = {**channel.describe(code.n), **dict.fromkeys(_GAUSSIAN_SCALES), "raw_ber": raw_ber}
    return OperatingPoint(channel, raw_ber, fields, f"raw BER {raw_ber:g}")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The settings that choose the channels."""

    scale: str | None  # One of `SCALES`, "channel", or None if no level was given.
    values: list[Any]
    modulation: str
    fading: str | None

    @staticmethod
    def taken_from(settings: dict[str, Any], *, required: bool = True) -> "Sweep":
        """Removes them from `settings`."""
        names = (*SCALES, "channel")
        given = {name: v for name in names if (v := settings.pop(name, None)) is not None}
        if len(given) > 1 or (required and not given):
            raise ValueError(f"Give the noise levels as exactly one of {', '.join(names)}.")
        modulation, fading = settings.pop("modulation", None), settings.pop("fading", None)
        modulation = "bpsk" if modulation is None else modulation
        scale, values = next(iter(given.items()), (None, []))
        shaped = bits_per_symbol(modulation, fading) > 1 or fading is not None
        if shaped and scale not in (*_GAUSSIAN_SCALES, None):
            raise ValueError(
                f"Fading and modulation need Gaussian noise, and `{scale}` was given. "
                f"Give one of {', '.join(_GAUSSIAN_SCALES)}."
            )
        if scale != "channel":
            return Sweep(scale, [float(value) for value in np.ravel(values)], modulation, fading)
        several = isinstance(values, Iterable) and not isinstance(values, str)
        return Sweep(scale, list(map(as_channel, values if several else [values])), "bpsk", None)

    def points(self, code: Code) -> list[OperatingPoint]:
        if self.scale == "channel":
            return [_given(channel, code) for channel in self.values]
        if self.scale in _GAUSSIAN_SCALES:
            shape = self.modulation, self.fading
            return [_gaussian(self.scale, value, code, *shape) for value in self.values]
        return [_two_valued(str(self.scale), value) for value in self.values]
