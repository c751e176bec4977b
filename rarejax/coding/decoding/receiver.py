"""The receiver: a decoder by name, with its settings."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, cast

from ...runner.fingerprint import fingerprint
from ...runner.host_functions import InProcesses
from ..codes.code import Code
from ..codes.info_bits import InfoBits, checked_info_bits
from .base import AbstractDecoder
from .belief import BeliefPropagation
from .custom import CustomDecoder
from .decoder_files import load_decoder, names_a_file
from .exact import BitwiseMap
from .product import ProductDecoder
from .weights import Weights, load_weights

DECODERS = ("sum-product", "min-sum", "map", "product")
# A stored run is known by its settings, so those that came later are named only when they are set.
_NAMED_WHEN_SET = ("check_clip", "weights", "ties", "decoder_options")


@dataclasses.dataclass(frozen=True)
class Receiver:
    """A decoder, by name, by file or ready made, and the bits on which its errors are counted.

    A file is a C library or `model.py:name`, and is given the text `decoder_options`.
    `BeliefPropagation` explains the other fields.
    """

    decoder: str | os.PathLike | AbstractDecoder | Callable[..., Any] = "sum-product"
    iterations: int = 50
    llr_clip: float = 20.0
    early_stop: bool = True
    schedule: str = "flooding"
    scale: float = 1.0
    offset: float = 0.0
    bits: tuple[int, ...] | None = None
    step: float = 0.5
    info_bits: InfoBits | None = None
    check_clip: float | None = None
    weights: Weights | str | os.PathLike | None = None
    ties: str = "coin"
    decoder_options: str = ""

    def __post_init__(self) -> None:
        if isinstance(self.decoder, os.PathLike):
            object.__setattr__(self, "decoder", os.path.join(os.curdir, self.decoder))
        if self.weights is not None and not isinstance(self.weights, Weights):
            object.__setattr__(self, "weights", load_weights(self.weights))

    @property
    def _options(self) -> list[str]:
        names = [field.name for field in dataclasses.fields(self)]
        return [name for name in names if name not in ("decoder", "info_bits")]

    def _is_set(self, name: str) -> bool:
        return getattr(self, name) != getattr(Receiver, name)

    @property
    def used(self) -> tuple[str, ...]:
        """The options that this decoder takes."""
        loaded = isinstance(getattr(self.decoder, "function", None), InProcesses)
        if loaded or names_a_file(self.decoder):
            return ("decoder_options",)
        if isinstance(self.decoder, AbstractDecoder) or self.decoder == "map":
            return ()
        if self.decoder == "product":
            return ("iterations",)
        common: tuple[str, ...] = ("iterations", "early_stop", "schedule", "scale", "offset")
        common += ("check_clip", "weights", "ties")
        return (*common, "llr_clip") if self.bits is None else (*common, "bits", "step")

    def for_code(self, code: Code) -> "Receiver":
        """With its file loaded, and the code's own `info_bits` unless others were given."""
        decoder = self.build(code) if names_a_file(self.decoder) else self.decoder
        info_bits = code.info_bits
        if self.info_bits is not None:
            info_bits = checked_info_bits(self.info_bits, code.n)
        return dataclasses.replace(self, decoder=decoder, info_bits=info_bits)

    def build(self, code: Code) -> AbstractDecoder:
        from_file = names_a_file(self.decoder)
        if isinstance(self.decoder, str) and self.decoder not in DECODERS and not from_file:
            raise ValueError(
                f"The decoder is {self.decoder!r}. Choose from {', '.join(DECODERS)}, or give "
                "your own as ./model.so or model.py:name."
            )
        for name in self._options:
            if name not in self.used and self._is_set(name):
                raise ValueError(f"`{name}` has no effect on this decoder; leave it out.")
        if isinstance(self.decoder, AbstractDecoder):
            return self.decoder
        if from_file:
            return load_decoder(code, str(self.decoder), self.decoder_options)
        if self.decoder == "map":
            return BitwiseMap(code)
        if self.decoder == "product":
            return ProductDecoder(code, self.iterations)
        options = {name: getattr(self, name) for name in self.used}
        return BeliefPropagation(code, cast(Any, self.decoder), **options)

    def describe(self) -> dict[str, Any]:
        """The settings, ready for JSON. Those that this decoder does not have are None.

        Weights are named by their digest, and a custom decoder has one beside its name.
        """
        if names_a_file(self.decoder):
            raise ValueError("A decoder's file is described once `for_code` has loaded it.")
        names = [n for n in self._options if n not in _NAMED_WHEN_SET or self._is_set(n)]
        own, own_bits = getattr(self.decoder, "name", ""), self.info_bits
        return {
            "decoder": self.decoder if isinstance(self.decoder, str) else f"custom:{own}",
            **{name: getattr(self, name) if name in self.used else None for name in names},
            "bits": self.bits and list(self.bits),
            "info_bits": list(own_bits) if isinstance(own_bits, tuple) else own_bits,
            **({"weights": self.weights.digest()} if isinstance(self.weights, Weights) else {}),
            **({} if isinstance(self.decoder, str) else {"decoder_sha256": self._digest}),
        }

    @functools.cached_property
    def _digest(self) -> str:
        if isinstance(self.decoder, CustomDecoder):
            return self.decoder.digest()
        return fingerprint(self.decoder)
