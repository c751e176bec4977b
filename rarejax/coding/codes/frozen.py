"""A polar code's frozen bits, from the forms in which people keep them."""

from typing import Any

import numpy as np
from jaxtyping import Bool


def frozen_mask(values: Any, n: int, count: int) -> Bool[np.ndarray, " n"]:
    """Which `count` of `n` bits are frozen, from a mask, a list of bits, or an order of all bits.

    A mask or a list may mark the frozen bits or the others, and an order may run either way. Bit 0
    is the least reliable on every channel, so it tells which is meant.

    >>> frozen_mask([3, 1, 2, 0], 4, 2).tolist() == frozen_mask([0, 1, 0, 1], 4, 2).tolist()
    True
    """
    values = np.asarray(sorted(values) if isinstance(values, set | frozenset) else values)
    if values.ndim != 1 or values.dtype.kind not in "biuf" or not np.all(values == values // 1):
        raise ValueError("the frozen bits must be a list of whole numbers")
    if len(outside := values[(values < 0) | (values >= n)]):
        raise ValueError(f"the frozen bits name bit {outside[0]:g}, but the code has 0 to {n - 1}")
    values = values.astype(int)
    if len(values) == n and values.max() <= 1 and n > 2:
        marked = values > 0
    else:
        uses = np.bincount(values, minlength=n)
        if uses.max() > 1:
            raise ValueError(
                f"the frozen bits name bit {uses.argmax()} more than once, "
                f"and a mask would need {n} entries, not {len(values)}"
            )
        if len(values) == n:
            order = values if np.argmin(values) < np.argmax(values) else values[::-1]
            return np.isin(np.arange(n), order[:count])
        marked = uses > 0
    frozen = ~marked if marked[-1] and not marked[0] else marked
    if frozen.sum() != count:
        raise ValueError(
            f"{frozen.sum()} bits are given as frozen, but the message and its CRC take "
            f"{n - count} of the {n}, which leaves {count}"
        )
    return frozen
