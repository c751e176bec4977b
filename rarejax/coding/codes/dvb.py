"""The irregular repeat-accumulate codes of DVB-S2, S2X and T2 (ETSI EN 302 307, 2005, 5.3.2)."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .code import Code, check_size
from .info_bits import counted_bits

GROUP = 360  # The information bits that share a line of addresses.


def _accumulator(m: int) -> scipy.sparse.sparray:
    return scipy.sparse.eye_array(m) + scipy.sparse.eye_array(m, k=-1)


def from_addresses(table: Sequence[np.ndarray], n: int) -> scipy.sparse.sparray:
    """Bit `i` of a line's group is in the checks `address + i q` modulo m, where q = m / 360."""
    k = GROUP * len(table)
    m, addresses = n - k, np.concatenate(table)
    check_size(m, n, GROUP * len(addresses) + 2 * m)
    groups = np.repeat(np.arange(len(table)), [len(line) for line in table])
    within = np.arange(GROUP)[:, None]
    rows, columns = (addresses + within * (m // GROUP)) % m, GROUP * groups + within
    ones = scipy.sparse.coo_array((np.ones(rows.size), (rows.ravel(), columns.ravel())), (m, k))
    return scipy.sparse.hstack([ones, _accumulator(m)])


def in_circulant_order(code: Code) -> Code:
    """The same code with check and parity bit `r + q i` moved to `360 r + i`, as hardware has it.

    The matrix is then block-circulant, but for the one edge that would close the accumulator
    (Kienle, Brack and Wehn, 2005). Blocks need not be of 360: the largest that fit are taken.
    """
    m, k = code.m, code.n - code.m
    if k < 1 or (code.matrix[:, k:] != _accumulator(m)).nnz:
        raise ValueError(
            "the circulant order needs a matrix of DVB-S2's form, but the last columns of this "
            "one are not an accumulator's double diagonal"
        )
    information, bits, common = code.matrix[:, :k], np.arange(k), math.gcd(m, k)
    for size in (size for size in range(common, 1, -1) if common % size == 0):
        next_bits = bits - bits % size + (bits + 1) % size
        next_checks = (np.arange(m) + m // size) % m
        if (information[next_checks][:, next_bits] != information).nnz == 0:
            checks = np.arange(m).reshape(size, -1).T.ravel()
            columns = np.append(bits, k + checks)
            moved = np.argsort(columns)
            return Code(
                code.matrix[checks][:, columns],
                name=code.name,
                punctured=moved[code.punctured],
                shortened=moved[code.shortened],
                warnings=code.warnings,
                info_bits=code.info_bits and moved[counted_bits(code.info_bits, code.n)].tolist(),
            )
    raise ValueError(
        "the circulant order needs a matrix of DVB-S2's form, but the information bits of this "
        "one do not come in groups whose checks advance by a fixed step"
    )
