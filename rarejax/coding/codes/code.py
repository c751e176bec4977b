"""A binary linear code, given by a sparse parity-check matrix."""

import copy
import functools
import hashlib
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import scipy.sparse

from . import gf2
from .info_bits import InfoBits, checked_info_bits

MAX_SIDE = 2**21
MAX_EDGES = 2**24
_MAX_DENSE_ENTRIES = 2**28


def check_size(m: int, n: int, edges: int = 0) -> None:
    """Refuse a size before anything is allocated for it."""
    if m < 1 or n < 1:
        raise ValueError(f"the matrix is {m} x {n}, but it needs at least one row and one column")
    if max(m, n) > MAX_SIDE:
        raise ValueError(f"the matrix is {m} x {n}, over the limit of {MAX_SIDE} rows or columns")
    if edges > MAX_EDGES:
        raise ValueError(f"the matrix has {edges} ones, over the limit of {MAX_EDGES}")


def binary_matrix(matrix: Any) -> scipy.sparse.csr_array:
    """A checked copy of a dense or sparse matrix, with sorted indices and no stored zeros."""
    if not scipy.sparse.issparse(matrix):
        try:
            matrix = np.asarray(matrix)
        except ValueError:
            raise ValueError("the rows of the matrix differ in length") from None
    if matrix.dtype.kind not in "biuf":
        raise ValueError(f"the matrix must hold the numbers 0 and 1, not {matrix.dtype} values")
    if matrix.ndim != 2:
        raise ValueError(f"the matrix must have 2 dimensions, but its shape is {matrix.shape}")
    if scipy.sparse.issparse(matrix):
        check_size(*matrix.shape)
        entries = scipy.sparse.coo_array(matrix)
        values, (rows, columns) = entries.data, entries.coords
    else:
        check_size(matrix.shape[0], matrix.shape[1], int(np.count_nonzero(matrix)))
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    with np.errstate(all="ignore"):
        summed = scipy.sparse.csr_array((values.astype(float), (rows, columns)), matrix.shape)
    summed.eliminate_zeros()
    check_size(matrix.shape[0], matrix.shape[1], summed.nnz)
    if len(bad := np.flatnonzero(summed.data != 1)):
        row = np.searchsorted(summed.indptr, bad[0], side="right")
        raise ValueError(
            f"row {row}, column {summed.indices[bad[0]] + 1} (counted from 1) holds "
            f"{summed.data[bad[0]]:g}, but a parity-check matrix holds only 0 and 1"
        )
    if summed.nnz == 0:
        raise ValueError("the matrix is all zero, so it checks nothing")
    return summed.astype(np.uint8)


def _bit_list(role: str, bits: Any, n: int) -> np.ndarray:
    bits = np.asarray(sorted(bits) if isinstance(bits, set | frozenset) else bits)
    if bits.size and (bits.ndim != 1 or bits.dtype.kind not in "iu"):
        raise ValueError(
            f"`{role}` must be a list of bit numbers, not {bits.dtype} of shape {bits.shape}"
        )
    if len(outside := bits[(bits < 0) | (bits >= n)]):
        raise ValueError(f"{role} bit {outside[0]} is not among the bits 0 to {n - 1}")
    return bits.astype(np.int64).ravel()


class Code:
    """The words `x` with `matrix @ x = 0` over GF(2). Redundant rows are allowed.

    `punctured` bits are not sent. `shortened` bits are not sent either, and are known to be 0.
    `warnings` holds what a user should know about the matrix or the way that it was read.

    `transmitted` is the bit that each sent position carries, in the order of sending. The LLRs of a
    bit that appears more than once are added, and one that does not appear is punctured, unless it
    is shortened. `info_bits` is the default of the setting of that name. If `interleaved`, the
    sent bits fill the first place of every QAM symbol, then the second, and so on, as in 5G NR.

    >>> Code([[1, 1, 0], [0, 1, 1]], transmitted=[2, 1, 2, 1]).rate
    0.25
    """

    # A family with more structure than its matrix sets these.
    default_decoder = "sum-product"
    design: Mapping[str, Any] = MappingProxyType({})  # How it was built, for `info` and results.
    message_errors: Any = None  # Counts the errors, if the message is not some of the code's bits.

    def __init__(
        self,
        matrix: Any,
        *,
        name: str = "",
        punctured: Any = (),
        shortened: Any = (),
        warnings: Sequence[str] = (),
        transmitted: Any = None,
        info_bits: InfoBits | None = None,
        interleaved: bool = False,
    ):
        self.matrix = binary_matrix(matrix)
        self.name = name
        self.m, self.n = map(int, self.matrix.shape)
        self.edges = int(self.matrix.nnz)
        self.punctured = np.unique(_bit_list("punctured", punctured, self.n))
        self.shortened = np.unique(_bit_list("shortened", shortened, self.n))
        if len(both := np.intersect1d(self.punctured, self.shortened)):
            raise ValueError(f"bit {both[0]} is both punctured and shortened; it can be only one")
        if len(self.punctured) + len(self.shortened) == self.n:
            raise ValueError(f"all {self.n} bits are punctured or shortened, so none is sent")
        unsent = np.union1d(self.punctured, self.shortened)
        self.transmitted = np.setdiff1d(np.arange(self.n), unsent)
        self._ordered = transmitted is not None
        if self._ordered:
            self.transmitted = _bit_list("transmitted", transmitted, self.n)
            if len(self.transmitted) == 0:
                raise ValueError("`transmitted` is empty, so no bit is sent")
            if len(both := np.intersect1d(self.transmitted, unsent)):
                raise ValueError(f"bit {both[0]} is transmitted, but also punctured or shortened")
            self.punctured = np.setdiff1d(np.flatnonzero(self.repeats == 0), self.shortened)
        self.info_bits = None if info_bits is None else checked_info_bits(info_bits, self.n)
        self.interleaved = bool(interleaved)
        self.factors: tuple[Code, ...] = ()
        self.warnings = tuple(dict.fromkeys([*warnings, *self._oddities()]))

    @staticmethod
    def product(factors: Sequence["Code"], *, name: str = "") -> "Code":
        """The arrays whose lines along axis `i` are words of `factors[i]`; bits are in C order."""
        factors = [part for factor in factors for part in factor.factors or (factor,)]
        if len(factors) < 2 or any(np.any(f.repeats != 1) for f in factors):
            raise ValueError(
                "a product needs two codes or more, none punctured or shortened or with repeats"
            )
        sizes = [factor.n for factor in factors]
        n = math.prod(sizes)
        check_size(
            sum(n // f.n * f.m for f in factors), n, sum(n // f.n * f.edges for f in factors)
        )
        blocks = []
        for axis, factor in enumerate(factors):
            before = scipy.sparse.eye_array(math.prod(sizes[:axis]))
            after = scipy.sparse.eye_array(math.prod(sizes[axis + 1 :]))
            inner = scipy.sparse.kron(factor.matrix, after, format="csr")
            blocks.append(scipy.sparse.kron(before, inner, format="csr"))
        code = Code(scipy.sparse.vstack(blocks), name=name)
        code.factors = tuple(factors)
        return code

    def without(self, punctured: Any = (), shortened: Any = ()) -> "Code":
        """This code with more bits punctured or shortened."""
        punctured = _bit_list("punctured", punctured, self.n)
        shortened = _bit_list("shortened", shortened, self.n)
        kept = self.transmitted[~np.isin(self.transmitted, np.append(punctured, shortened))]
        code = copy.copy(self)  # It keeps its family.
        for cached in ("k", "generator", "digest"):
            vars(code).pop(cached, None)
        Code.__init__(
            code,
            self.matrix,
            name=self.name,
            punctured=np.append(self.punctured, punctured),
            shortened=np.append(self.shortened, shortened),
            warnings=self.warnings,
            transmitted=kept if self._ordered else None,
            info_bits=self.info_bits,
            interleaved=self.interleaved,
        )
        return code

    def in_symbols(self, bits: int) -> "Code":
        """This code after its interleaver, for symbols of so many bits (TS 38.212, 5.4.2.2)."""
        if not self.interleaved:
            return self
        if len(self.transmitted) % bits:
            raise ValueError(
                f"Cannot interleave {len(self.transmitted)} bits over symbols of {bits}: "
                f"the number sent must be a multiple of {bits}."
            )
        code = copy.copy(self)
        vars(code).pop("digest", None)
        code.transmitted = self.transmitted.reshape(bits, -1).T.ravel()
        code.interleaved, code._ordered = False, True
        return code

    def _oddities(self) -> list[str]:
        found = []
        for kind, degrees in (
            ("row", np.diff(self.matrix.indptr)),
            ("column", np.bincount(self.matrix.indices, minlength=self.n)),
        ):
            if len(empty := np.flatnonzero(degrees == 0)):
                others = f", as are {len(empty) - 1} more" if len(empty) > 1 else ""
                found.append(
                    f"{kind} {empty[0] + 1} (counted from 1) is empty{others}; "
                    "the matrix may have been converted with its indices off by one"
                )
        return found

    def __repr__(self) -> str:
        return f"Code({self.name!r}, n={self.n}, m={self.m}, edges={self.edges})"

    @functools.cached_property
    def rank(self) -> int:
        if self.factors:
            return self.n - math.prod(factor.k for factor in self.factors)
        return gf2.rank(self.matrix)

    @functools.cached_property
    def k(self) -> int:
        """The number of information bits: the dimension once the shortened bits are 0."""
        if len(self.shortened) == 0:
            return self.n - self.rank
        free = np.setdiff1d(np.arange(self.n), self.shortened)
        return len(free) - gf2.rank(self.matrix[:, free])

    @property
    def rate(self) -> float:
        """Information bits over bits sent."""
        return self.k / len(self.transmitted)

    @property
    def repeats(self) -> np.ndarray:
        """How many times each bit is sent."""
        return np.bincount(self.transmitted, minlength=self.n)

    @property
    def positions(self) -> np.ndarray:
        """For each of `transmitted`, the number that gives its place in a symbol, modulo m."""
        return np.arange(len(self.transmitted)) if self._ordered else self.transmitted

    @functools.cached_property
    def generator(self) -> np.ndarray:
        """A dense `k` by `n` matrix of 0 and 1 whose rows span the code."""
        if self.factors and self.n * self.k <= _MAX_DENSE_ENTRIES:
            return functools.reduce(np.kron, [factor.generator for factor in self.factors])
        if self.n * max(self.n, self.m) > _MAX_DENSE_ENTRIES:
            raise ValueError(
                f"Cannot build a dense generator matrix from {self.m} x {self.n} checks: "
                f"the limit is {math.isqrt(_MAX_DENSE_ENTRIES)} bits and checks."
            )
        free = np.setdiff1d(np.arange(self.n), self.shortened)
        basis = gf2.null_space(self.matrix[:, free].toarray())
        generator = np.zeros((len(basis), self.n), np.uint8)
        generator[:, free] = basis
        return generator

    @functools.cached_property
    def digest(self) -> str:
        """The SHA-256 of the matrix and what is sent, whatever file they came from."""
        sha = hashlib.sha256()
        matrix = self.matrix
        parts = [matrix.shape, matrix.indptr, matrix.indices, self.punctured, self.shortened]
        for part in parts + [self.transmitted] * self._ordered:
            sha.update(np.concatenate([[len(part)], part]).astype("<i8").tobytes())
        sha.update(b"interleaved" * self.interleaved)
        return sha.hexdigest()
