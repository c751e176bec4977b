"""Which side of a stored matrix is the bits."""

import scipy.sparse

from ..codes import gf2
from .parsed import Parsed

# Checks that were added to help the decoder make much of the shorter side redundant. Those that
# come with a construction make little: 15 % in 10GBASE-T, and a few rows in most.
_MOST_REDUNDANT = 1 / 4
_LONGEST_OVERCOMPLETE = 2048  # Only short codes are given more checks than bits.


def is_transposed(matrix: scipy.sparse.csr_array, stored: Parsed) -> tuple[bool, list[str]]:
    """For when the user has not said, with a warning if it is a guess."""
    m, n = matrix.shape
    if stored.tall:
        return False, []
    if m > n and not stored.either_way:
        raise ValueError(
            f"the matrix has more rows than columns ({m} x {n}), so it may be stored "
            "transposed; set `transpose` to say whether it is"
        )
    short, long = sorted((m, n))
    if not stored.either_way or m == n or (m < n and short > _LONGEST_OVERCOMPLETE):
        return False, []
    try:
        rank = gf2.rank(matrix.T if m > n else matrix)
    except ValueError:
        return m > n, ["the longer side was taken for the bits; `transpose` can say otherwise"]
    if rank == short:  # The other way round, the code would have no information bits.
        return m > n, []
    usual, overcomplete = f"({long},{long - rank})", f"({short},{short - rank})"
    doubtful = short - rank > _MOST_REDUNDANT * short
    if m > n and doubtful:
        raise ValueError(
            f"the alist could be a {overcomplete} code with {m} checks, columns first, or a "
            f"{usual} code, rows first; set `transpose` to false or true to say which"
        )
    first, other = ("rows", "false") if m > n else ("columns", "true")
    guess = (
        f"the alist was read {first} first, as a {usual} code; "
        f"if it is a {overcomplete} code with {long} checks, set `transpose` to {other}"
    )
    return m > n, [guess] * (m > n or doubtful)
