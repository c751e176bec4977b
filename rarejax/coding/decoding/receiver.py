"""The receiver: a decoder by name, with its settings."""

import dataclasses
import functools
import numbers
import os
from collections.abc import Callable
from typing import Any, cast

from ...runner.fingerprint import fingerprint
from ...runner.host_functions import InProcesses
from ..codes.code import Code
from ..codes.info_bits import InfoBits, checked_info_bits
from .algebraic import Algebraic
from .base import AbstractDecoder
from .belief import BeliefPropagation
from .custom import CustomDecoder
from .decoder_files import load_decoder, names_a_file
from .exact import BitwiseMap
from .polar import SuccessiveCancellation
from .product import ProductDecoder
from .weights import Weights, load_weights

DECODERS = ("sum-product", "min-sum", "map", "product", "sc", "scl", "algebraic")
_LIST_SIZE = 8  # That by which 5G's codes were chosen.
# A stored run is known by its settings, so those that came later are named only when they are set.
_NAMED_WHEN_SET = ("check_clip", "weights", "ties", "decoder_options", "list_size")


@dataclasses.dataclass(frozen=True)
class Receiver:
    """A decoder, by name, by file or ready made, and the bits on which its errors are counted.

    A file is a C library or `model.py:name`, and is given the text `decoder_options`. With no
    decoder, `for_code` takes the code's own. `list_size` is the number of paths that scl keeps.
    `BeliefPropagation` explains the other fields.
    """

    decoder: str | os.PathLike | AbstractDecoder | Callable[..., Any] | None = None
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
    list_size: int | None = None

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
        if isinstance(self.decoder, AbstractDecoder) or self.decoder in ("map", "sc", "algebraic"):
            return ()
        if self.decoder == "scl":
            return ("list_size",)
        if self.decoder == "product":
            return ("iterations",)
        common: tuple[str, ...] = ("iterations", "early_stop", "schedule", "scale", "offset")
        common += ("check_clip", "weights", "ties")
        return (*common, "llr_clip") if self.bits is None else (*common, "bits", "step")

    def for_code(self, code: Code) -> "Receiver":
        """With its file loaded, and the code's own decoder and `info_bits` by default."""
        named = self._with_defaults(code)
        decoder = self.build(code) if names_a_file(self.decoder) else named.decoder
        info_bits = code.info_bits
        if self.info_bits is not None:
            info_bits = checked_info_bits(self.info_bits, code.n)
        return dataclasses.replace(named, decoder=decoder, info_bits=info_bits)

    def _with_defaults(self, code: Code) -> "Receiver":
        decoder, size = self.decoder, self.list_size
        if decoder is None:
            decoder = code.default_decoder
            decoder = "scl" if decoder == "sc" and size is not None else decoder
        size = _LIST_SIZE if size is None and decoder == "scl" else size
        size = int(size) if isinstance(size, numbers.Integral) else size
        return dataclasses.replace(self, decoder=decoder, list_size=size)

    def build(self, code: Code) -> AbstractDecoder:
        return self._with_defaults(code)._built(code)

    def _built(self, code: Code) -> AbstractDecoder:
        from_file = names_a_file(self.decoder)
        if isinstance(self.decoder, str) and self.decoder not in DECODERS and not from_file:
            raise ValueError(
                f"The decoder is {self.decoder!r}. Choose from {', '.join(DECODERS)}, or give "
                "your own as ./model.so or model.py:name."
            )
        for name in self._options:
            if name not in self.used and self._is_set(name):
                which = f" ({self.decoder})" if isinstance(self.decoder, str) else ""
                raise ValueError(f"`{name}` has no effect on this decoder{which}; leave it out.")
        if isinstance(self.decoder, AbstractDecoder):
            return self.decoder
        if from_file:
            return load_decoder(code, str(self.decoder), self.decoder_options)
        if self.decoder == "map":
            return BitwiseMap(code)
        if self.decoder == "product":
            return ProductDecoder(code, self.iterations)
        if self.decoder in ("sc", "scl"):
            return SuccessiveCancellation(code, 1 if self.list_size is None else self.list_size)
        if self.decoder == "algebraic":
            return Algebraic(code)
        options = {name: getattr(self, name) for name in self.used}
        return BeliefPropagation(code, cast(Any, self.decoder), **options)

    def describe(self) -> dict[str, Any]:
        """The settings, ready for JSON. Those that this decoder does not have are None.

        Weights are named by their digest, and a custom decoder has one beside its name.
        """
        if self.decoder is None or names_a_file(self.decoder):
            raise ValueError("A default decoder or a file is described once `for_code` has run.")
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
