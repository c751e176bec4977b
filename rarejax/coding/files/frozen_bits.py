"""Files of a polar code's frozen bits. `frozen_mask` says what the numbers may mean."""

import os
import re

from .text import as_text, plain_text, read_bytes


def read_frozen_bits(path: str | os.PathLike, n: int) -> list[int]:
    """The numbers in the file, for a code of `n` bits.

    AFF3CT's files begin with the length, the name of a channel and its noise level, and then order
    all bits. One order serves every shorter code, as that of 5G does.
    """
    try:
        text = plain_text(as_text(read_bytes(os.path.expanduser(path))[0]))
        words = re.findall(r"[^\s,;\[\]{}()]+", re.sub(r"[#%].*", "", text))
        has_header = len(words) > 3 and words[0].isdecimal() and words[1][0].isalpha()
        length, words = (words[0], words[3:]) if has_header else (None, words)
        if sum(map(len, words)) == n and set("".join(words)) <= {"0", "1"}:
            words = list("".join(words))  # A mask needs no blanks.
        if not words:
            raise ValueError("it holds no numbers")
        if bad := [word for word in words if not re.fullmatch(r"[0-9]{1,9}", word)]:
            raise ValueError(f"{bad[0][:20]!r} is not the number of a bit")
        bits = list(map(int, words))
        if length is None:
            return bits
        if length != str(len(bits)) or len(bits) < n:
            raise ValueError(
                f"its header says {length:.20} bits and it orders {len(bits)}; the code has {n}"
            )
        return [bit for bit in bits if bit < n]
    except ValueError as error:
        raise ValueError(f"{os.fsdecode(path)}: {error}") from None
