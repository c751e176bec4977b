"""Excel's .xlsx, read by openpyxl and handed on as the CSV that its sheet would give."""

import csv
import io
import re
import warnings
import zipfile
from typing import Any

from .parsed import choose_name

_MAX_BYTES = 2**26  # Unpacked. XML takes many times its size once it is parsed.
_MAX_CELLS = 2**22  # Of the rectangle from A1 to the last cell that is used.


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04") and b"xl/workbook" in data


def _sheets(data: bytes, *, computed: bool) -> dict[str, list[tuple[Any, ...]]]:
    import openpyxl

    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=computed, keep_links=False
    )
    sheets, room = dict[str, list[tuple[Any, ...]]](), _MAX_CELLS
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The stated ones may be wrong.
        rows, width = sheets.setdefault(sheet.title, []), 1
        for row in sheet.iter_rows():
            rows.append(row)
            if len(rows) * (width := max(width, len(row))) > room:
                raise ValueError(f"its sheets span over the limit of {_MAX_CELLS} cells")
        room -= len(rows) * width
    return sheets


def _values(data: bytes) -> dict[str, list[list[Any]]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is packed in a way that Excel does not use")
    if (size := sum(member.file_size for member in members)) > _MAX_BYTES:
        raise ValueError(f"it unpacks to {size} bytes, over the limit of {_MAX_BYTES >> 20} MiB")
    sheets = _sheets(data, computed=False)
    formulas = [
        (name, cell.row, cell.column)
        for name, rows in sheets.items()
        for row in rows
        for cell in row
        if cell.data_type == "f"
    ]
    sheets = _sheets(data, computed=True) if formulas else sheets
    for name, row, column in formulas:
        if (cell := sheets[name][row - 1][column - 1]).value is None and cell.data_type == "n":
            raise ValueError(f"row {row} has a formula with no value; save it from a spreadsheet")
    return {name: [[cell.value for cell in row] for row in rows] for name, rows in sheets.items()}


def _holds_numbers(rows: list[list[Any]]) -> bool:
    texts = (str(value) for row in rows for value in row if value is not None)
    return any(re.fullmatch(r"[^a-zA-Z]*[0-9][^a-zA-Z]*|True|False", text[:200]) for text in texts)


def sheet_as_text(data: bytes) -> tuple[str, list[str]]:
    """The only sheet with numbers, or else the one that is named H, and what was skipped."""
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = _values(data)
    except Exception as error:  # Damage reaches every layer of the library.
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise ValueError(f"cannot read the workbook: {cause}") from None
    choice = choose_name(
        [name for name, rows in sheets.items() if _holds_numbers(rows)], list(sheets)
    )
    rows, text = sheets[choice.name], io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    width = max(map(len, rows))
    for row in rows:
        cells = ["" if value is None else " ".join(str(value).split()) for value in row]
        writer.writerow(cells + [""] * (width - len(cells)))
    return re.sub(r'(?<![^,\n])""(?![^,\n])', "", text.getvalue()), choice.skipped
