"""A point on a channel: its noise level, on the scale on which it was given."""

import dataclasses
from typing import Any

from .laws import (
    AWGN,
    AbstractChannel,
    BinaryErasure,
    BinarySymmetric,
    db_from_sigma,
    sigma_from_db,
)

SCALES = ("ebn0_db", "esn0_db", "sigma", "crossover", "erasure")


@dataclasses.dataclass(frozen=True)
class OperatingPoint:
    """One noise level, on the scale on which it was given."""

    scale: str
    value: float
    rate: float

    @property
    def sigma(self) -> float | None:
        if self.scale in ("crossover", "erasure"):
            return None
        if self.scale == "sigma":
            return self.value
        return sigma_from_db(self.value, self.rate if self.scale == "ebn0_db" else 1.0)

    def channel(self) -> AbstractChannel:
        if self.sigma is not None:
            return AWGN(self.sigma)
        return (BinarySymmetric if self.scale == "crossover" else BinaryErasure)(self.value)

    def describe(self) -> dict[str, Any]:
        sigma = self.sigma
        if sigma is None:
            name = "bsc" if self.scale == "crossover" else "bec"
            return {"channel": name, **dict.fromkeys(SCALES[:3]), self.scale: self.value}
        levels = {"ebn0_db": db_from_sigma(sigma, self.rate), "esn0_db": db_from_sigma(sigma)}
        return {"channel": "awgn", **levels, "sigma": sigma, self.scale: self.value}

    def __str__(self) -> str:
        units = {"ebn0_db": "{} dB", "esn0_db": "Es/N0 {} dB", "sigma": "σ {}"}
        return units.get(self.scale, "p {}").format(f"{self.value:g}")
