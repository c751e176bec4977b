"""The LDPC code of 5G NR, with its rate matching (3GPP TS 38.212, Release 15, 2018)."""

import functools
import math

import numpy as np

from . import nr_tables
from .code import MAX_SIDE, Code
from .lifting import lift

MAX_LIFTING = 384
# Table 5.3.2-1: the set to which each lifting size belongs.
LIFTING_SETS = {
    base << power: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if base << power <= MAX_LIFTING
}
INFO_COLUMNS = {1: 22, 2: 10}
CORE_ROWS = 4  # Every rate needs these. Each later row adds a column of parity bits of degree 1.
PUNCTURED_COLUMNS = 2
_CRC_BITS = 16  # Of a transport block of up to 3824 bits (clause 7.2.1).


@functools.cache
def base_graph(graph: int) -> np.ndarray:
    """The shifts, by lifting set, row and column. -1 is a zero block."""
    rows = {1: nr_tables.BASE_GRAPH_1, 2: nr_tables.BASE_GRAPH_2}[graph].split(";")[:-1]
    shifts = np.full((8, len(rows), INFO_COLUMNS[graph] + len(rows)), -1)
    for row, blocks in enumerate(rows):
        for column, values in (block.split("=") for block in blocks.split()):
            shifts[:, row, int(column)] = [int(value) for value in values.split(",")]
        if row >= CORE_ROWS:
            shifts[:, row, INFO_COLUMNS[graph] + row] = 0
    shifts.flags.writeable = False
    return shifts


def _chosen_graph(k: int, e: int) -> int:
    """Clause 7.2.2, whose sizes leave the CRC out."""
    payload, rate = k - _CRC_BITS, k / e
    return 2 if payload <= 292 or (payload <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def _lifting_size(k: int, graph: int) -> int:
    """Clause 5.2.2: the smallest size at which the information bits fit."""
    columns = 22 if graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    return min(size for size in LIFTING_SETS if columns * size >= k)


def nr_code(k: int, e: int, graph: int | None = None, *, name: str = "") -> Code:
    """One code block of `k` information bits, CRC included, of which `e` bits are sent.

    >>> code = nr_code(512, 1024)
    >>> code.n, len(code.punctured), len(code.shortened), code.rate
    (1280, 128, 128, 0.5)
    """
    most = INFO_COLUMNS[1] * MAX_LIFTING
    if not 1 <= k <= most:
        raise ValueError(f"a 5G NR code block has 1 to {most} information bits, not {k}")
    if not k < e <= MAX_SIDE:
        raise ValueError(f"E is {e}, but the bits sent must be over K = {k}, and up to {MAX_SIDE}")
    graph = graph or _chosen_graph(k, e)
    if k > (most := INFO_COLUMNS[graph] * MAX_LIFTING):
        raise ValueError(
            f"base graph 2, which 5G NR uses at rates up to 1/4, holds {most} information bits, "
            f"not {k}; give the sizes of one segment, or ask for nr:{k}:{e}:bg1"
        )
    size = _lifting_size(k, graph)
    shifts, columns = base_graph(graph)[LIFTING_SETS[size]], INFO_COLUMNS[graph]
    filler = np.arange(k, columns * size)
    # Clause 5.4.2.1: redundancy version 0 reads the circular buffer from its start.
    buffer = np.setdiff1d(np.arange(PUNCTURED_COLUMNS * size, shifts.shape[1] * size), filler)
    sent = np.resize(buffer, e)
    rows = max(math.ceil((sent.max() + 1) / size) - columns, CORE_ROWS)
    return Code(
        lift(shifts[:rows, : columns + rows], size),
        name=name,
        shortened=filler,
        transmitted=sent,
        info_bits=k,
        interleaved=True,
    )
