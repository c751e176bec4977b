"""Codewords: random ones, and the light ones that set a good decoder's error rate."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from ...core.keys import host_generator
from . import gf2
from .code import Code
from .information_sets import search_round

_MAX_ENUMERATED = 2**24  # Machine words in a list of codewords.


def random_codewords(key: Any, code: Code, count: int) -> np.ndarray:
    """`count` uniformly drawn codewords, as rows of booleans."""
    rng = host_generator(key)
    factors = code.factors or (code,)
    words = rng.integers(2, size=(count, *(factor.k for factor in factors))).astype(np.float32)
    for factor in factors:  # Encoding the first axis moves it last.
        words = np.tensordot(words, factor.generator.astype(np.float32), (1, 0)) % 2
    return words.reshape(count, code.n).astype(bool)


def low_weight_codewords(
    key: Any,
    code: Code,
    *,
    rounds: int | None = 200,
    max_seconds: float | None = None,
    max_weight: int | None = None,
    limit: int = 1000,
    through: int | None = None,
) -> list[np.ndarray]:
    """The bit numbers of up to `limit` non-zero codewords, lightest first.

    A code of few words is enumerated. A larger product code gives words of its least weight only.
    Any other is searched, and may hold lighter words than are found; the search ends after `rounds`
    information sets or `max_seconds`, whichever is first. `through` keeps to words with that bit.
    """
    if limit < 1 or (rounds is not None and rounds < 1):
        raise ValueError(f"`limit` is {limit} and `rounds` is {rounds}. Both must be at least 1.")
    if rounds is None and not (max_seconds is not None and math.isfinite(max_seconds)):
        raise ValueError("A search with `rounds=None` would never end. Give `max_seconds`.")
    if through is not None:
        _check_bit(code, through)
    heaviest = code.n if max_weight is None else max_weight
    if code.k == 0 or through in code.shortened:
        return []
    if 2**code.k * -(-code.n // 64) <= _MAX_ENUMERATED // 4:
        words = _enumerate(code, limit, through)
    elif code.factors:
        words = _sample_products(key, code, rounds, max_seconds, limit, through)
    else:
        words = _search(
            host_generator(key), code, _turns(rounds, max_seconds), heaviest, limit, through
        )
    words = [word for word in words if len(word) <= heaviest]
    _verify(code, words)
    return sorted(words, key=lambda word: (len(word), word.tolist()))


def minimum_words_through(code: Code, bit: int) -> np.ndarray:
    """All the lightest codewords that hold `bit`, as one row of bit numbers each.

    For a product code these are the products of such words of its factors. Where the list cannot
    be proved complete in reasonable time, a `ValueError` says so.
    """
    _check_bit(code, bit)
    if code.factors:
        parts = _factor_words_through(code, bit)
        counts = [len(part) for part in parts]
        if math.prod(part.size for part in parts) > 4 * _MAX_ENUMERATED:
            raise _too_many(code, bit)
        return _products(code, parts, np.arange(math.prod(counts)))
    holding = np.flatnonzero(code.generator[:, bit])
    if len(holding) == 0:
        return np.zeros((0, 0), np.int64)
    # With `bit` among the information bits, a word of weight w sums at most w - 1 other rows.
    order = np.r_[bit, np.delete(np.arange(code.n), bit)]
    basis, pivots = gf2.row_basis(code.generator[:, order])
    rows = gf2.pack(basis[np.argsort(pivots)][:, np.argsort(order)])
    level, last_row = rows[:1], np.zeros(1, int)
    lightest, least = level, _weights(level)[0]
    for others in range(1, code.k):
        if others >= least:
            break
        if math.comb(code.k - 1, others) * rows.shape[1] > _MAX_ENUMERATED:
            raise _too_many(code, bit)
        ends = np.searchsorted(last_row, np.arange(1, code.k))
        level = np.concatenate([level[:end] ^ row for end, row in zip(ends, rows[1:], strict=True)])
        last_row = np.repeat(np.arange(1, code.k), ends)
        weights = _weights(level)
        if weights.min() < least:
            lightest, least = level[:0], weights.min()
        lightest = np.r_[lightest, level[weights == least]]
    return np.nonzero(gf2.unpack(lightest, code.n))[1].reshape(-1, least)


def _check_bit(code: Code, bit: int) -> None:
    if not isinstance(bit, int | np.integer) or not 0 <= bit < code.n:
        raise ValueError(f"There is no bit {bit!r}: the code's bits are 0 to {code.n - 1}.")


def _too_many(code: Code, bit: int) -> ValueError:
    return ValueError(
        f"{code.name or 'The code'} (k = {code.k}) is too large to list all its lightest words "
        f"through bit {bit}. Search for some with `low_weight_codewords(..., through={bit})`."
    )


def _weights(packed: np.ndarray) -> np.ndarray:
    return np.bitwise_count(packed).sum(axis=1, dtype=np.int32)


def _enumerate(code: Code, limit: int, through: int | None) -> list[np.ndarray]:
    words = gf2.pack(np.zeros((1, code.n), np.uint8))
    for row in gf2.pack(code.generator):
        words = np.r_[words, words ^ row]
    words = words[1:]
    if through is not None:
        words = words[words[:, through // 64] >> np.uint64(through % 64) & 1 == 1]
    lightest = words[np.argsort(_weights(words), kind="stable")[:limit]]
    return [np.flatnonzero(word) for word in gf2.unpack(lightest, code.n)]


def _factor_words_through(code: Code, bit: int) -> list[np.ndarray]:
    places = np.unravel_index(bit, [factor.n for factor in code.factors])
    return [minimum_words_through(f, int(i)) for f, i in zip(code.factors, places, strict=True)]


def _products(code: Code, parts: list[np.ndarray], chosen: np.ndarray) -> np.ndarray:
    """The words with these numbers, among all ways to take one word of each factor."""
    if len(chosen) == 0:
        return np.zeros((0, 0), np.int64)
    words = np.zeros((len(chosen), 1), np.int64)
    picks = np.unravel_index(chosen, [len(part) for part in parts])
    for factor, part, pick in zip(code.factors, parts, picks, strict=True):
        words = (factor.n * words[:, :, None] + part[pick][:, None]).reshape(len(chosen), -1)
    return words


def _sample_products(
    key: Any,
    code: Code,
    rounds: int | None,
    max_seconds: float | None,
    limit: int,
    through: int | None,
) -> list[np.ndarray]:
    sizes = [factor.n for factor in code.factors]
    places = [None] * len(sizes) if through is None else map(int, np.unravel_index(through, sizes))
    share = None if max_seconds is None else max_seconds / len(sizes)
    parts = []
    for factor, place in zip(code.factors, places, strict=True):
        words = low_weight_codewords(
            key, factor, rounds=rounds, max_seconds=share, limit=limit, through=place
        )
        parts.append(np.array([word for word in words if len(word) == len(words[0])]))
    total = math.prod(len(part) for part in parts)
    chosen = host_generator(key).choice(total, min(limit, total), replace=False)
    return list(_products(code, parts, chosen))


def _turns(rounds: int | None, max_seconds: float | None) -> Iterator[int]:
    deadline = time.monotonic() + (math.inf if max_seconds is None else max_seconds)
    for turn in itertools.islice(itertools.count(), rounds):
        yield turn
        if time.monotonic() >= deadline:
            return


def _search(
    rng: np.random.Generator,
    code: Code,
    turns: Iterator[int],
    heaviest: int,
    limit: int,
    through: int | None,
) -> list[np.ndarray]:
    bits = np.setdiff1d(np.arange(code.n), code.shortened)
    place = None if through is None else int(np.searchsorted(bits, through))
    matrix = code.matrix[:, bits]
    found: dict[bytes, np.ndarray] = {}
    for _ in turns:
        for word in search_round(rng, matrix, heaviest, limit, place):
            found[word.tobytes()] = word
        if len(found) >= limit:
            found = dict(sorted(found.items(), key=lambda item: len(item[1]))[:limit])
            heaviest = max(map(len, found.values())) - 1
    return [bits[word] for word in found.values()]


def _verify(code: Code, words: list[np.ndarray]) -> None:
    if words:
        bits, ends = np.concatenate(words), np.cumsum([0, *map(len, words)])
        rows = scipy.sparse.csr_array((np.ones(len(bits), int), bits, ends), (len(words), code.n))
        if np.any((rows @ code.matrix.T).data % 2):
            raise RuntimeError("The search returned a word that fails a check, which is a bug.")
