"""Codes that are built from a name, such as `hamming:7` or `spc:8^5`."""

import itertools
import random
import re
from collections.abc import Callable

import numpy as np
import scipy.sparse

from .bch import BchCode
from .code import MAX_SIDE, Code, check_size
from .lifting import lift
from .nr import nr_code
from .polar import PolarCode
from .wifi import wifi_code

EXAMPLES = (
    "nr:512:1024, wifi:1944:1/2, polar:256:128, bch:255:223, hamming:7, spc:8^5, tanner:155, "
    "margulis:2640, neal:2000"
)
_SWAP_TRIES = 20_000


def _hamming(n: int) -> np.ndarray:
    if n < 3 or n & (n + 1):
        raise ValueError(f"a Hamming code has 3, 7, 15, ... (2^r - 1) bits, not {n}")
    check_size(n.bit_length(), n, n.bit_length() * (n + 1) // 2)
    return (np.arange(1, n + 1) >> np.arange(n.bit_length())[:, None]) & 1


def _single_parity_check(n: int) -> np.ndarray:
    if n < 2:
        raise ValueError(f"a single parity check needs at least 2 bits, not {n}")
    return np.ones((1, n), np.uint8)


def _tanner(n: int) -> scipy.sparse.coo_array:
    if n != 155:
        raise ValueError(f"Tanner's code has 155 bits, not {n}")
    return lift(np.outer(5 ** np.arange(3), 2 ** np.arange(5)) % 31, 31)


def _margulis(n: int) -> scipy.sparse.coo_array:
    """Checks are the group SL2(p), and bits are two copies of it."""
    primes = {2 * p * (p * p - 1): p for p in (5, 7, 11, 13, 17, 19, 23)}
    if n not in primes:
        raise ValueError(f"a Margulis code has {', '.join(map(str, primes))} bits, not {n}")
    p = primes[n]
    # Listing the group coset by coset makes the matrix block-circulant, with blocks of 2p.
    index: dict[tuple[int, ...], int] = {}
    for a, b, c, d in itertools.product(range(p), repeat=4):
        while (a * d - b * c) % p == 1 and (a, b, c, d) not in index:
            index[a, b, c, d] = len(index)
            a, b, c, d = -(a + c) % p, -(b + d) % p, -c % p, -d % p
    group = np.reshape(list(index), (-1, 2, 2))
    rows = []
    for sign in (1, -1):
        upper, lower = np.array([[1, 2], [0, 1]]), np.array([[1, 0], [2 * sign, 1]])
        steps = [[[1, 4 * sign], [0, 1]], upper @ lower @ [[1, -2], [0, 1]], lower]
        neighbours = group[:, None] @ np.array(steps) % p
        rows += [index[tuple(element)] for element in neighbours.reshape(-1, 4).tolist()]
    return scipy.sparse.coo_array((np.ones(3 * n), (rows, np.arange(3 * n) // 3)), (n // 2, n))


def _neal(n: int, seed: int = 1) -> scipy.sparse.coo_array:
    """Rate 1/2; a fifth of the columns have weight 2, a tenth weight 7 and the rest weight 3.

    Ones are dealt evenly to the rows, then swapped between rows until no 4-cycle is left.
    """
    if n % 2 or n < 100:
        raise ValueError(f"Neal's recipe needs an even length of at least 100, not {n}")
    uniform = random.Random(seed).random  # The one stream that Python promises never to change.
    weights = [2] * (n // 5) + [3] * (n - n // 5 - n // 10) + [7] * (n // 10)
    bits = [bit for bit, weight in enumerate(weights) for _ in range(weight)]
    checks = sorted((edge % (n // 2) for edge in range(len(bits))), key=lambda _: uniform())
    checks_of: list[list[int]] = [[] for _ in range(n)]
    bits_of: list[list[int]] = [[] for _ in range(n // 2)]
    for bit, check in zip(bits, checks, strict=True):
        checks_of[bit].append(check)
        bits_of[check].append(bit)

    def on_short_cycle(edge: int) -> bool:
        bit, check = bits[edge], checks[edge]
        others = set(checks_of[bit]) - {check}
        return checks_of[bit].count(check) > 1 or any(
            other != bit and not others.isdisjoint(checks_of[other]) for other in bits_of[check]
        )

    def swap(first: int, second: int) -> None:
        for edge, new in ((first, checks[second]), (second, checks[first])):
            checks_of[bits[edge]].remove(checks[edge])
            bits_of[checks[edge]].remove(bits[edge])
            checks[edge] = new
            checks_of[bits[edge]].append(new)
            bits_of[new].append(bits[edge])

    for edge in filter(on_short_cycle, reversed(range(len(bits)))):
        for _ in range(_SWAP_TRIES):
            partner = int(uniform() * len(bits))
            swap(edge, partner)
            if not (on_short_cycle(edge) or on_short_cycle(partner)):
                break
            swap(edge, partner)
        else:
            raise ValueError(f"no matrix of {n} bits without 4-cycles was found; try more bits")
    return scipy.sparse.coo_array((np.ones(len(bits)), (checks, bits)), (n // 2, n))


FAMILIES: dict[str, Callable] = {
    "hamming": _hamming,
    "spc": _single_parity_check,
    "tanner": _tanner,
    "margulis": _margulis,
    "neal": _neal,
}


def _nr(name: str) -> Code:
    if not (match := re.fullmatch(r"nr:([0-9]{1,20}):([0-9]{1,20})(?::bg([12]))?", name)):
        raise ValueError("a 5G NR code is nr:K:E, for K information bits and E bits sent")
    return nr_code(int(match[1]), int(match[2]), int(match[3]) if match[3] else None, name=name)


def _wifi(name: str) -> Code:
    if not (match := re.fullmatch(r"wifi:([0-9]{1,20}):([0-9./]{1,20})", name)):
        raise ValueError("a Wi-Fi code is wifi:N:RATE, such as wifi:1944:1/2")
    return wifi_code(int(match[1]), match[2], name=name)


def _polar(name: str) -> Code:
    if not (match := re.fullmatch(r"polar:([0-9]{1,20}):([0-9]{1,20})", name)):
        raise ValueError("a polar code is polar:N:K, for N bits sent and K before the CRC")
    return PolarCode(int(match[1]), int(match[2]))


def _bch(name: str) -> Code:
    if not (match := re.fullmatch(r"bch:([0-9]{1,20}):([0-9]{1,20})(?::([0-9]{1,20}))?", name)):
        raise ValueError("a BCH code is bch:N:K, for N bits of which K are information")
    return BchCode(*(int(number) for number in match.groups() if number))


STANDARDS = {"nr": _nr, "wifi": _wifi, "polar": _polar, "bch": _bch}


def builtin_code(name: str) -> Code:
    """The code of a standard, `family:length`, or the product `family:length^dimensions`."""
    name = name.strip().lower()
    if standard := STANDARDS.get(name.partition(":")[0]):
        return standard(name)
    match = re.fullmatch(r"([a-z]+):([0-9]{1,20})(?::([0-9]{1,20}))?(?:\^([0-9]{1,20}))?", name)
    if not match or match[1] not in FAMILIES:
        raise ValueError(f"not a built-in code; they have names like {EXAMPLES}")
    family, n, dimensions = match[1], int(match[2]), int(match[4] or 1)
    if match[3] and family != "neal":
        raise ValueError("only Neal's codes take a seed, as in neal:4000:7")
    if dimensions < 1:
        raise ValueError("a product needs at least 1 dimension, not 0")
    if n ** min(dimensions, 64) > MAX_SIDE:
        raise ValueError(f"the code is longer than the limit of {MAX_SIDE} bits")
    matrix = _neal(n, int(match[3])) if match[3] else FAMILIES[family](n)
    code = Code(matrix, name=name.partition("^")[0])
    return code if dimensions == 1 else Code.product([code] * dimensions, name=name)
