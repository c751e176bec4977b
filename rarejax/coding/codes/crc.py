"""Cyclic redundancy checks (CRCs). A polynomial is an integer, whose bit i belongs to x^i."""

import numbers
import re

LONGEST = 32  # A remainder fits one machine word.
# 3GPP TS 38.212 (Release 15, 2018), section 5.1, and then that of IEEE 802.3.
NAMED = {
    "crc6": 0x61,
    "crc11": 0xE21,
    "crc16": 0x11021,
    "crc24a": 0x1864CFB,
    "crc24b": 0x1800063,
    "crc24c": 0x1B2B117,
    "crc32": 0x104C11DB7,
}
_FORMS = (
    f"choose from {', '.join(NAMED)}, or give a polynomial with its leading term, "
    "as 0xe21 or x^11+x^10+x^9+x^5+1"
)


def crc_polynomial(crc: str | int | None) -> int:
    """The polynomial of a name, a number or a sum of powers. No CRC is the polynomial 1.

    >>> crc_polynomial("x^6 + x^5 + 1") == crc_polynomial("0x61") == crc_polynomial("CRC6")
    True
    """
    is_number = isinstance(crc, numbers.Integral)
    text = (f"{crc:#x}" if is_number else str(crc)).lower().replace(" ", "")
    if text == "none":
        return 1
    if named := NAMED.get(text.replace("-", "")):
        return named
    terms = [re.fullmatch(r"1|([xd])(?:\^?([0-9]{1,3}))?", term) for term in text.split("+")]
    if re.fullmatch(r"0x[0-9a-f]{1,40}|0b[01]{1,160}", text):
        polynomial = int(text, 0)
    elif all(terms):
        powers = [int(term[2] or 1) if term[1] else 0 for term in filter(None, terms)]
        if len(set(powers)) < len(powers):
            raise ValueError(f"the CRC {text} has a term twice")
        polynomial = sum(1 << power for power in powers)
    else:
        raise ValueError(f"the CRC is {crc!r:.60}; {_FORMS}")
    for name, whole in NAMED.items():  # Tables of CRCs often leave the leading term out.
        if text.startswith("0x") and polynomial == whole ^ (1 << degree(whole)):
            raise ValueError(
                f"the CRC {text} looks like {name} without its leading term; give {name}, "
                "or write the polynomial that you mean as a sum of powers"
            )
    if not polynomial & 1 or not 1 <= degree(polynomial) <= LONGEST:
        raise ValueError(
            f"the CRC is {text}, but its polynomial must end in + 1 "
            f"and have a degree from 1 to {LONGEST}"
        )
    return polynomial


def crc_name(polynomial: int) -> str:
    return next((name for name, x in NAMED.items() if x == polynomial), f"{polynomial:#x}")


def degree(polynomial: int) -> int:
    return polynomial.bit_length() - 1


def remainders(polynomial: int, count: int) -> list[int]:
    """Those of x^0, x^1 and so on, when they are divided by the polynomial."""
    found, power = [], 1
    for _ in range(count):
        power = min(power, power ^ polynomial)
        found.append(power)
        power <<= 1
    return found
