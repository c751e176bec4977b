"""The parity-check matrix that bch.c decodes: `python bch_matrix.py 255 4 bch.alist`."""

import sys

import numpy as np

from rarejax import coding

PRIMITIVE = {7: 0xB, 15: 0x13, 31: 0x25, 63: 0x43, 127: 0x89, 255: 0x11D, 511: 0x211, 1023: 0x409}


def bch_code(n: int, t: int) -> coding.Code:
    """The primitive narrow-sense BCH code of length `n` that corrects `t` errors."""
    powers = [1]
    while len(powers) < n:
        powers.append(min(2 * powers[-1], 2 * powers[-1] ^ PRIMITIVE[n]))
    roots = np.array(powers)[np.outer(np.arange(1, 2 * t, 2), np.arange(n)) % n]
    return coding.Code((roots[:, None] >> np.arange(n.bit_length())[:, None] & 1).reshape(-1, n))


if __name__ == "__main__":
    coding.write_alist(bch_code(int(sys.argv[1]), int(sys.argv[2])), sys.argv[3])
