"""Numbers that label the rows and columns of a table, and are no part of it."""

from collections.abc import Callable

from .cells import EMPTY, Row, Table, used_width
from .notes import counts_up

# Told the rows and an axis, 0 for the first row and 1 for the first column, which counts up.
# It says whether those numbers are labels, or None if they may be but are better kept.
Judge = Callable[[list[Row], int], bool | None]


def _first_column(rows: list[Row]) -> list[int]:
    return [int(row.cells[0]) for row in rows]


def without_corner(table: Table, *, lists: bool = False) -> Table:
    """Drops both kinds of label where a heading leaves its corner free, as a data frame does."""
    (first, *body), skipped = table.rows, table.skipped
    if table.named_columns == used_width(table.rows) - 1 > 0 and counts_up(
        _first_column(table.rows)
    ):
        body = table.rows
    elif (
        body
        and len(first.values) > 2
        and counts_up(first.values.tolist())
        and counts_up(_first_column(body))
        and (first.cells[0] == EMPTY or (not lists and len(first.values) == used_width(body) - 1))
    ):
        skipped = [*skipped, f"line {first.number}, which numbers the columns"]
    else:
        return table
    if bare := [row for row in body if len(row.cells) == 1]:
        raise ValueError(f"line {bare[0].number}: the row has a number, but no values")
    rows = [row.without_first() for row in body]
    named = table.named_columns if body is table.rows else len(first.values)
    return Table(rows, named, table.warnings, [*skipped, "the number of each row"])


def without_labels(table: Table, labels: str | None, judge: Judge) -> Table:
    """Drops a line of sizes, and the `labels` that the user names or else those that seem so."""
    if labels is None and (bare := without_corner(table)) is not table:
        return bare
    rows, warnings, skipped = table.rows, list(table.warnings), list(table.skipped)
    if len(rows) > 1 and (width := used_width(rows[1:])) > 2:
        sizes = len(rows) - 1, width
        if (
            tuple(rows[0].values) in (sizes, sizes[::-1])
            and not labels
            and EMPTY not in rows[1].cells[:width]
        ):
            skipped.append(f"line {rows[0].number}, which gives the sizes")
            rows = rows[1:]

    def is_label(axis: int, values: list[int], what: str) -> bool:
        kind = ("columns", "rows")[axis]
        if labels is not None:
            return labels in (kind, "both")
        if len(values) < 2 or not counts_up(values) or (verdict := judge(rows, axis)) is False:
            return False
        taken = f"the numbers of the {kind}" if verdict else "data"
        warnings.append(f"{what} counts up, and was taken for {taken}; `labels` can say otherwise")
        return bool(verdict)

    heading = rows[0].values.tolist()
    if len(heading) > 3 and counts_up(heading[1:]) and counts_up(_first_column(rows[1:])):
        heading = heading[1:]  # Any number may fill the corner.
    named = table.named_columns
    if len(rows) > 1 and not named and is_label(0, heading, f"line {rows[0].number}"):
        skipped.append(f"line {rows[0].number}, which numbers the columns")
        rows, named = rows[1:], len(heading)
    if min(len(row.cells) for row in rows) > 1 and is_label(
        1, _first_column(rows), "the first column"
    ):
        skipped.append("the number of each row")
        rows, named = [row.without_first() for row in rows], max(named - 1, 0)
    return Table(rows, named, warnings, skipped)
