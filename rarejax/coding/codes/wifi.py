"""The twelve LDPC codes of Wi-Fi (IEEE 802.11n, 2009)."""

import numpy as np

from .code import Code
from .lifting import lift
from .wifi_tables import SHIFTS

_COLUMNS = 24


def wifi_code(n: int, rate: str, *, name: str = "") -> Code:
    """The code of `n` bits, with its information bits first.

    >>> wifi_code(648, "5/6").k
    540
    """
    if (n, rate) not in SHIFTS:
        raise ValueError(
            "Wi-Fi has the lengths 648, 1296 and 1944 and the rates 1/2, 2/3, 3/4 and 5/6, "
            f"not {n} at {rate}"
        )
    rows = [row.split() for row in SHIFTS[n, rate].split(";")[:-1]]
    listed = [[-1 if shift == "-" else int(shift) for shift in row] for row in rows]
    m = len(rows)
    diagonals = np.eye(m, m - 1, dtype=int) + np.eye(m, m - 1, -1, dtype=int) - 1
    return Code(lift(np.hstack([listed, diagonals]), n // _COLUMNS), name=name)
