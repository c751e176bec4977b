"""Polar codes (Arıkan, 2009), with a cyclic redundancy check (CRC) as in 5G NR.

A codeword is x = u G, where G is a Kronecker power of [[1, 0], [1, 1]], with no bit reversal. The
*frozen* bits of u are 0. The others hold the message and then its CRC, in the order of their index.
"""

import functools
import hashlib
import math
import numbers
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Int, UInt32

from ...core.logspace import namespace
from . import crc as crcs
from .bit_words import packed
from .code import Code
from .frozen import frozen_mask
from .reliability import LONGEST_NR, default_design_point, mean_llrs, nr_order

LONGEST = 2**15  # The parity-check matrix of the next length has too many ones.
# The bits of a word that have a 0 in place 0, 1, ... of their index.
_LOWER_HALVES = (0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF, 0x0000FFFF)


def polar_transform(values: np.ndarray) -> np.ndarray:
    """The product with G over GF(2), along the last axis. It is its own inverse."""
    values = np.array(values, order="C")
    for level in range(values.shape[-1].bit_length() - 1):
        pairs = values.reshape(-1, 2, 1 << level)
        pairs[:, 0] ^= pairs[:, 1]
    return values


class MessageErrors(eqx.Module):
    """Counts the wrong bits of the message, given those of the codeword, in JAX or in NumPy.

    It is `polar_transform` on 32 bits at a time, since it runs for every frame.
    """

    mask: UInt32[ArrayLike, " words"]
    k: int = eqx.field(static=True)
    systematic: bool = eqx.field(static=True)

    def __call__(self, wrong: Bool[ArrayLike, "... n"]) -> Int[Array, "..."]:
        xp, words = namespace(wrong), packed(wrong)
        if not self.systematic:
            for level, lower in enumerate(_LOWER_HALVES):
                words ^= (words >> (1 << level)) & np.uint32(lower)
            index = np.arange(words.shape[-1])
            for level in range(len(index).bit_length() - 1):
                partner = index | 1 << level
                words ^= words[..., partner] * (partner != index)
        return xp.sum(xp.bitwise_count(words & xp.asarray(self.mask)), axis=-1, dtype=np.int32)


def _checks(frozen: Bool[np.ndarray, " n"], crc_terms: UInt32[np.ndarray, " n"], width: int) -> Any:
    """A check for each frozen bit of u = x G, and one for each bit of the CRC."""
    kernel = scipy.sparse.csr_array(np.array([[1, 1], [0, 1]], np.uint8))
    kron = functools.partial(scipy.sparse.kron, format="csr")
    columns = functools.reduce(kron, [kernel] * (len(frozen).bit_length() - 1))
    crc_rows = (crc_terms >> np.arange(width)[:, None] & 1).astype(np.uint8)
    return scipy.sparse.vstack([columns[np.flatnonzero(frozen)], scipy.sparse.csr_array(crc_rows)])


def _check_sizes(n: int, k: int, crc_bits: int) -> None:
    if not 2 <= n <= LONGEST or n & (n - 1):
        raise ValueError(f"a polar code has 2, 4, 8, ... up to {LONGEST} bits, not {n}")
    if k < 1 or k >= n or k + crc_bits > n:
        beside = f" beside a CRC of {crc_bits}" * bool(crc_bits)
        room = f"from 1 to {most}" if (most := n - max(crc_bits, 1)) > 0 else "no"
        raise ValueError(f"a polar code of {n} bits holds {room} message bits{beside}, not {k}")


def _construction(n: int, k: int, unfrozen: int, frozen: Any, point: Any) -> tuple[np.ndarray, str]:
    """The frozen bits, and where they came from."""
    if frozen is not None:
        if point is not None:
            raise ValueError("the frozen bits are given, so a design point has no effect")
        return frozen_mask(frozen, n, n - unfrozen), "given frozen bits"
    if point is None and n <= LONGEST_NR:
        order, source = nr_order(n), "TS 38.212"
    else:
        point = default_design_point(n, k, unfrozen) if point is None else point
        if not (isinstance(point, numbers.Real) and math.fabs(point) <= 30):
            raise ValueError(f"the design point is {point!r}; give an Eb/N0 from -30 to 30 dB")
        order = np.argsort(mean_llrs(n, k / n, float(point)), kind="stable")
        source = f"Gaussian approximation at {float(point):g} dB"
    return np.isin(np.arange(n), order[: n - unfrozen]), source


class PolarCode(Code):
    """A polar code of `n` bits for a message of `k`. `load_code` explains the options.

    Attributes:
        frozen: Which bits of u are frozen.
        message_bits: The bits of u that hold the message; those of x, if the code is systematic.
        crc_terms: What each bit of x adds to the CRC's remainder, which is 0 for a codeword.

    >>> code = PolarCode(8, 4)
    >>> code.encode([0, 1, 0, 0]).tolist(), code.message([1, 1, 0, 0, 1, 1, 0, 0]).tolist()
    ([1, 1, 0, 0, 1, 1, 0, 0], [0, 1, 0, 0])
    """

    def __init__(
        self,
        n: int,
        k: int,
        *,
        crc: str | int | None = None,
        frozen: Any = None,
        design_ebn0_db: float | None = None,
        systematic: bool = False,
    ):
        polynomial = crcs.crc_polynomial(crc)
        self.crc_bits, self.systematic = crcs.degree(polynomial), bool(systematic)
        _check_sizes(n, k, self.crc_bits)
        self.frozen, source = _construction(n, k, k + self.crc_bits, frozen, design_ebn0_db)
        unfrozen = np.flatnonzero(~self.frozen)
        self.message_bits = unfrozen[:k]
        self._remainders = np.zeros(n, np.uint32)  # The first bit has the highest power.
        self._remainders[unfrozen[::-1]] = crcs.remainders(polynomial, len(unfrozen))
        through_g = polar_transform(self._remainders[::-1])[::-1]  # G reversed is its transpose.
        self.crc_terms = self._remainders if systematic else through_g
        odd = ["bit 0, the least reliable, is not frozen; frozen bits are counted from 0"]
        super().__init__(
            _checks(self.frozen, self.crc_terms, self.crc_bits),
            name=f"polar:{n}:{k}",
            warnings=odd if self.frozen.any() and not self.frozen[0] else (),
        )
        self.message_errors = MessageErrors(
            jnp.asarray(packed(np.isin(np.arange(n), self.message_bits))), k, self.systematic
        )
        self.default_decoder = "scl" if self.crc_bits else "sc"
        self.design = {"construction": source, "crc_bits": self.crc_bits}
        self.design |= {"crc": crcs.crc_name(polynomial)} if self.crc_bits else {}
        self.design |= {"systematic": True} if systematic else {}
        self._options: dict[str, Any] = {"crc": crc, "systematic": systematic}
        self._options |= {"frozen": frozen, "design_ebn0_db": design_ebn0_db}

    def with_options(self, **options: Any) -> Code:
        """This code with other options, and the same bits left unsent."""
        kept = self._options
        if options.keys() & {"frozen", "design_ebn0_db"}:
            kept = {**kept, "frozen": None, "design_ebn0_db": None}
        code = PolarCode(self.n, self.k, **{**kept, **options})
        unsent = len(self.transmitted) < self.n
        return code.without(self.punctured, self.shortened) if unsent else code

    def without(self, punctured: Any = (), shortened: Any = ()) -> Code:
        code = super().without(punctured, shortened)
        carried = ~self.frozen  # Bit j of x adds up the bits of u whose index has every 1 of j.
        for bit in code.shortened:
            if carried[np.arange(self.n) & bit == bit].any():
                raise ValueError(
                    f"Cannot shorten bit {bit} of {self.name}: it depends on the message. Give "
                    "frozen bits that make it 0 in every codeword, or puncture it."
                )
        return code

    @property
    def rank(self) -> int:
        return self.m

    @property
    def k(self) -> int:
        return len(self.message_bits)

    @functools.cached_property
    def digest(self) -> str:
        """The matrix does not say where the message is, and the errors depend on that."""
        parts = f"{Code.digest.func(self)} polar {self.systematic}"  # type: ignore[attr-defined]
        return hashlib.sha256(parts.encode()).hexdigest()

    def encode(self, message: Any) -> np.ndarray:
        """The codewords of the messages on the last axis."""
        message = _bits("message", message, self.k)
        word = np.zeros((*message.shape[:-1], self.n), np.uint8)
        word[..., self.message_bits] = message
        remainder = np.bitwise_xor.reduce(word * self._remainders, axis=-1, keepdims=True)
        places = np.flatnonzero(~self.frozen)[self.k :][::-1]
        word[..., places] = remainder >> np.arange(self.crc_bits) & 1
        u, free = word.copy(), ~self.frozen
        # G is triangular, so each pass settles one more rank of bits, by the ones in their index.
        while self.systematic and (wrong := (polar_transform(u) ^ word) & free).any():
            u ^= wrong
        return polar_transform(u)

    def message(self, word: Any) -> np.ndarray:
        """The messages that the words on the last axis carry."""
        word = _bits("word", word, self.n)
        return (word if self.systematic else polar_transform(word))[..., self.message_bits]


def _bits(role: str, values: Any, count: int) -> np.ndarray:
    values = np.asarray(values)
    if values.shape[-1:] != (count,) or not np.isin(values, (0, 1)).all():
        raise ValueError(f"A {role} is {count} bits, each 0 or 1. This has shape {values.shape}.")
    return values.astype(np.uint8)
