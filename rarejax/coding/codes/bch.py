"""Binary BCH codes (Hocquenghem, 1959; Bose and Ray-Chaudhuri, 1960), primitive and shortened.

Bit i of a word is the coefficient of x^i. A code that corrects t errors has the roots α to α^2t,
where α generates the field GF(2^m). A shortened code leaves out the highest powers.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Int

from .code import MAX_EDGES, Code
from .crc import remainders

# For each m, the usual primitive polynomial with the fewest terms. Bit i belongs to x^i.
_PRIMITIVE = {
    **{2: 0x7, 3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x89, 8: 0x11D, 9: 0x211, 10: 0x409},
    **{11: 0x805, 12: 0x1053, 13: 0x201B, 14: 0x4443, 15: 0x8003, 16: 0x1100B},
}


@functools.cache
def field_powers(m: int) -> Int[np.ndarray, " order"]:
    """α^0 to α^(2^m - 2), each as the integer whose bits are its coefficients."""
    return np.array(remainders(_PRIMITIVE[m], 2**m - 1))


def _root_sets(m: int, most: int) -> Iterator[tuple[int, frozenset[int]]]:
    """The field's codes of up to `most` checks, by rising t: t, and the exponents of the roots."""
    order, roots, first = 2**m - 1, frozenset[int](), 1
    while first < order:
        roots |= {(first << j) % order for j in range(m)}
        if len(roots) > most:
            return
        first = next(i for i in itertools.count(first) if i not in roots)
        yield first // 2, roots


def _generator(m: int, roots: frozenset[int]) -> Int[np.ndarray, " terms"]:
    """The coefficients of the product of x + α^i over the roots, from the lowest."""
    powers = field_powers(m)
    logs, product = np.argsort(powers), np.ones(1, int)
    for root in roots:
        scaled = np.where(product > 0, powers[(logs[product - 1] + root) % len(powers)], 0)
        product = np.append(scaled, 0) ^ np.append(0, product)
    return product


def _checks(generator: Int[np.ndarray, " terms"], n: int) -> scipy.sparse.csr_array:
    """The cyclic form: each row is the one before, moved along by a bit.

    The first row is the series 1 / g(x) of the reversed generator, which is the check polynomial.
    """
    count = len(generator) - 1
    polynomial = sum(int(bit) << i for i, bit in enumerate(generator))
    series = np.array([x >> (count - 1) for x in remainders(polynomial, n + count - 1)], np.uint8)
    return scipy.sparse.csr_array(np.lib.stride_tricks.sliding_window_view(series, n)[::-1])


def _choose(n: int, k: int, t: int | None) -> tuple[int, int, frozenset[int]]:
    """The smallest field that has such a code, its t and its roots."""
    if not 3 <= n < 2 ** max(_PRIMITIVE):
        raise ValueError(f"a BCH code has from 3 to {2 ** max(_PRIMITIVE) - 1} bits, not {n}")
    if not 1 <= k < n:
        raise ValueError(f"a BCH code of {n} bits has from 1 to {n - 1} information bits, not {k}")
    if (n - k) * n > 2 * MAX_EDGES:
        raise ValueError(f"its {n - k} checks would have more ones than the limit of {MAX_EDGES}")
    least = n.bit_length()
    # Without t a larger field would turn a mistyped K into a weaker code than the user has in mind.
    for m in [least] if t is None else range(least, max(_PRIMITIVE) + 1):
        for corrects, roots in _root_sets(m, n - k):
            if len(roots) == n - k and t in (None, corrects):
                return m, corrects, roots
    codes = [(n - len(roots), own) for own, roots in _root_sets(least, min(n - k + least, n - 1))]
    nearest = sorted(codes, key=lambda code: abs(code[0] - k))[:2]
    raise ValueError(
        f"no BCH code of {n} bits has K = {k}{f' and t = {t}' * (t is not None)}; the nearest have "
        + " and ".join(f"K = {size} (t = {own})" for size, own in nearest)
        + ". For one that is shortened from a larger field, give bch:N:K:T" * (t is None)
    )


class BchCode(Code):
    """The narrow-sense BCH code with `k` of `n` bits, shortened unless n is 2^m - 1.

    Args:
        t: The errors that it corrects. Give it for a code from a larger field than `n` needs.

    >>> code = BchCode(15, 7)
    >>> code.t, code.design["generator"]
    (2, '0x1d1')
    """

    default_decoder = "algebraic"

    def __init__(self, n: int, k: int, t: int | None = None):
        self.field_bits, self.t, roots = _choose(n, k, t)
        generator = _generator(self.field_bits, roots)
        name = f"bch:{n}:{k}" + f":{t}" * (t is not None)
        super().__init__(_checks(generator, n), name=name)
        self.design = {
            "corrects": self.t,
            "field": f"GF(2^{self.field_bits}) modulo {_PRIMITIVE[self.field_bits]:#x}",
            "generator": f"{int(''.join(map(str, generator[::-1])), 2):#x}",
        }

    @property
    def rank(self) -> int:
        return self.m
