"""The receiver: a decoder by name, with its settings."""

import dataclasses
from collections.abc import Callable
from typing import Any

from ..codes.code import Code
from .base import AbstractDecoder
from .belief import BeliefPropagation
from .exact import BitwiseMap
from .product import ProductDecoder

DECODERS = ("sum-product", "min-sum", "map", "product")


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

    @property
    def _used(self) -> tuple[str, ...]:
        if isinstance(self.decoder, AbstractDecoder) or self.decoder == "map":
            return ()
        if self.decoder == "product":
            return ("iterations",)
        common = ("iterations", "early_stop", "schedule", "scale", "offset")
        return (*common, "llr_clip") if self.bits is None else (*common, "bits", "step")

    def for_code(self, code: Code) -> "Receiver":
        """With the code's own `info_bits`, unless others were given."""
        if self.info_bits is not None:
            return self
        return dataclasses.replace(self, info_bits=code.info_bits)

    def build(self, code: Code) -> AbstractDecoder:
        if isinstance(self.decoder, str) and self.decoder not in DECODERS:
            raise ValueError(f"The decoder is {self.decoder!r}. Choose from {', '.join(DECODERS)}.")
        for field in dataclasses.fields(self)[1:-1]:
            if field.name not in self._used and getattr(self, field.name) != field.default:
                raise ValueError(f"`{field.name}` has no effect on this decoder; leave it out.")
        if isinstance(self.decoder, AbstractDecoder):
            return self.decoder
        if self.decoder == "map":
            return BitwiseMap(code)
        if self.decoder == "product":
            return ProductDecoder(code, self.iterations)
        options = {name: getattr(self, name) for name in self._used}
        return BeliefPropagation(code, self.decoder, **options)

    def describe(self) -> dict[str, Any]:
        """The settings, ready for JSON. Those that this decoder does not have are None."""
        names = [field.name for field in dataclasses.fields(self)[1:-1]]
        own = getattr(self.decoder, "name", "")
        return {
            "decoder": self.decoder if isinstance(self.decoder, str) else f"custom:{own}",
            **{name: getattr(self, name) if name in self._used else None for name in names},
            "bits": self.bits and list(self.bits),
            "info_bits": self.info_bits,
        }
