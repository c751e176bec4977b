"""The receiver: a decoder by name, with its settings."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from ..codes.code import Code
from .base import AbstractDecoder
from .belief import BeliefPropagation
from .exact import BitwiseMap
from .product import ProductDecoder
from .weights import Weights, load_weights

DECODERS = ("sum-product", "min-sum", "map", "product")
# A stored run is known by its settings, so those that came later are named only when they are set.
_NAMED_WHEN_SET = ("check_clip", "weights", "ties")


@dataclasses.dataclass(frozen=True)
class Receiver:
    """A decoder, by name or ready made, and the bits on which its errors are counted.

    `BeliefPropagation` explains the other fields.
    """

    decoder: str | AbstractDecoder | Callable[..., Any] = "sum-product"
    iterations: int = 50
    llr_clip: float = 20.0
    early_stop: bool = True
    schedule: str = "flooding"
    scale: float = 1.0
    offset: float = 0.0
    bits: tuple[int, ...] | None = None
    step: float = 0.5
    info_bits: int | None = None
    check_clip: float | None = None
    weights: Weights | str | os.PathLike | None = None
    ties: str = "coin"

    def __post_init__(self) -> None:
        if self.weights is not None and not isinstance(self.weights, Weights):
            object.__setattr__(self, "weights", load_weights(self.weights))

    @property
    def _options(self) -> list[str]:
        names = [field.name for field in dataclasses.fields(self)]
        return [name for name in names if name not in ("decoder", "info_bits")]

    def _is_set(self, name: str) -> bool:
        return getattr(self, name) != getattr(Receiver, name)

    @property
    def _used(self) -> tuple[str, ...]:
        if isinstance(self.decoder, AbstractDecoder) or self.decoder == "map":
            return ()
        if self.decoder == "product":
            return ("iterations",)
        common = ("iterations", "early_stop", "schedule", "scale", "offset", *_NAMED_WHEN_SET)
        return (*common, "llr_clip") if self.bits is None else (*common, "bits", "step")

    def for_code(self, code: Code) -> "Receiver":
        """With the code's own `info_bits`, unless others were given."""
        if self.info_bits is not None:
            return self
        return dataclasses.replace(self, info_bits=code.info_bits)

    def build(self, code: Code) -> AbstractDecoder:
        if isinstance(self.decoder, str) and self.decoder not in DECODERS:
            raise ValueError(f"The decoder is {self.decoder!r}. Choose from {', '.join(DECODERS)}.")
        for name in self._options:
            if name not in self._used and self._is_set(name):
                raise ValueError(f"`{name}` has no effect on this decoder; leave it out.")
        if isinstance(self.decoder, AbstractDecoder):
            return self.decoder
        if self.decoder == "map":
            return BitwiseMap(code)
        if self.decoder == "product":
            return ProductDecoder(code, self.iterations)
        options = {name: getattr(self, name) for name in self._used}
        return BeliefPropagation(code, self.decoder, **options)

    def describe(self) -> dict[str, Any]:
        """The settings, ready for JSON. Those that this decoder does not have are None.

        Weights are named by their digest.
        """
        names = [n for n in self._options if n not in _NAMED_WHEN_SET or self._is_set(n)]
        own = getattr(self.decoder, "name", "")
        return {
            "decoder": self.decoder if isinstance(self.decoder, str) else f"custom:{own}",
            **{name: getattr(self, name) if name in self._used else None for name in names},
            "bits": self.bits and list(self.bits),
            "info_bits": self.info_bits,
            **({"weights": self.weights.digest()} if isinstance(self.weights, Weights) else {}),
        }
