"""The tables of parity addresses that DVB-S2, S2X and T2 print: a line for each 360 bits."""

import numpy as np

from ..codes.dvb import GROUP, from_addresses
from .cells import Line, Table, flatten, plain_lines
from .labels import without_labels
from .notes import counts_up
from .parsed import Hints, Parsed, check_size_at

_LENGTHS = (16200, 32400, 64800)
_MOST_UNEVEN = 4  # The check degrees of a DVB-S2 code differ by no more than this.


def inferred_length(lines: list[Line]) -> int | None:
    """Addresses spread over all the checks, and each longer frame has over twice as many."""
    values = flatten(lines)[0]
    checks = {n: n - GROUP * len(lines) for n in _LENGTHS}
    fitting = [n for n, m in checks.items() if m <= 2 * values.max() < 2 * m]
    return fitting[0] if fitting and values.min() >= 0 and len(lines) > 2 else None


def _begins_with_count(line: Line) -> bool:
    """GNU Radio's tables do, and fill their lines with zeros."""
    count = line.values[0]
    return 0 < count < len(line.values) and not line.values[1 + count :].any()


def read_addresses(table: Table, hints: Hints) -> Parsed:
    if hints.labels:
        table = without_labels(table, hints.labels, lambda rows, axis: False)
    lines, skipped = plain_lines(table.rows), list(table.skipped)
    if not hints.labels and len(lines) > 2 and counts_up([line.values[0] for line in lines]):
        raise ValueError(
            "the first column counts up, so it may hold addresses or the numbers of the rows; "
            "set `labels` to none or rows"
        )
    if len(lines) > 2 and all(map(_begins_with_count, lines)):
        lines = [line._replace(values=line.values[1 : 1 + line.values[0]]) for line in lines]
        skipped.append("the count that begins each line, and any zeros past that many addresses")
    n, k = hints.length or inferred_length(lines), GROUP * len(lines)
    if n is None:
        raise ValueError("these addresses fit no DVB frame; give the code's `length`")
    if n <= k or n % GROUP:
        raise ValueError(
            f"`length` is {n}, but {len(lines)} lines of addresses need a multiple of {GROUP} "
            f"over {k}"
        )
    check_size_at("`length`", m := n - k, n)
    for line in lines:
        if len(bad := line.values[(line.values < 0) | (line.values >= m)]):
            raise ValueError(f"line {line.number}: address {bad[0]} is outside 0 to {m - 1}")
        if len(np.unique(line.values)) < len(line.values):
            raise ValueError(f"line {line.number}: an address is given twice; leave padding out")
    warnings = [f"read as the DVB addresses of a ({n},{k}) code"] * (hints.length is None)
    degrees = np.bincount(flatten(lines)[0] % (m // GROUP), minlength=m // GROUP)
    if degrees.min() == 0 or np.ptp(degrees) > _MOST_UNEVEN:
        warnings.append(
            f"checks have from {degrees.min()} to {degrees.max()} information bits, which is "
            "uneven for DVB; is a line missing, or broken in two?"
        )
    matrix = from_addresses([line.values for line in lines], n)
    stored = Parsed(matrix, "DVB address table", hints_used=("length", "labels"))
    return stored.noting(table.warnings + warnings, skipped)
