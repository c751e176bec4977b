"""Text that names its matrices: Octave's files, JSON objects, and assignments such as `H = [`."""

import re

import numpy as np

from .cells import DASH, Row, flatten, plain_lines, read_table, rectangle
from .parsed import Choice, Parsed, check_size_at, choose_name, ones_at

_OCTAVE_NAME = re.compile(r"^[#%] name: (.*)\n(?=[#%] type: )", re.MULTILINE)
_JSON_OBJECT = re.compile(r"""(?:\s|(?:#|//|```).*+)*+\{\s*+(["']).*?\1\s*:""")
_JSON_NAME = re.compile(r"""["']([^"'\n]{0,80})["']\s*+:\s*+""")
_ASSIGNMENT = re.compile(
    r"^[ \t]*+(?:[^\W\d]\w*+[ \t]++){0,4}([^\W\d][\w.]*+)(?:\[\w*\])*+"
    r"[ \t]*+=(?=[ \t]*+(?:[\w.]+\()?[\[{]|[ \t]*+$)",
    re.MULTILINE,
)
_CALL = re.compile(
    r"(?<![\w.])[\w.]*(?:array|matrix|sparse|tensor|logical)\((?=\s*\[)", re.IGNORECASE
)
_END_OF_CALL = re.compile(r"(?<=\])\s*+(?:,\s*+dtype=[\w.\"']+\s*+)?\)")


def _only(text: str, start: int, end: int) -> str:
    """A part of the text, on the lines where it was."""
    return "\n" * text.count("\n", 0, start) + text[start:end]


def _sections(text: str, heads: list[re.Match[str]]) -> list[tuple[str, int, int]]:
    ends = [*(head.start() for head in heads), len(text)][1:]
    return [(head[1].strip(), head.end(), end) for head, end in zip(heads, ends, strict=True)]


def _chosen(
    sections: list[tuple[str, int, int]], matrices: list[tuple[str, int, int]]
) -> tuple[Choice, int, int]:
    choice = choose_name([name for name, *_ in matrices], [name for name, *_ in sections])
    return next((choice, start, end) for name, start, end in matrices if name == choice.name)


def is_octave(text: str) -> bool:
    return _OCTAVE_NAME.search(text) is not None


def read_octave(text: str) -> Parsed:
    """What `save` writes by default. The matrix is an array, as in a binary .mat file."""
    sections = _sections(text, list(_OCTAVE_NAME.finditer(text)))
    matrices = [
        s for s in sections if text[s[1] : s[2]].partition("\n")[0].strip().endswith("matrix")
    ]
    choice, start, end = _chosen(sections, matrices)
    text, place = _only(text, start, end), f"variable {choice.name[:20]!r}"
    stated = dict(re.findall(r"^[#%] (\w+): *(.*\S)", text, re.MULTILINE))
    if re.search("complex|diagonal|permutation|null", stated.get("type", "")):
        raise ValueError(f"{place}: cannot read a {stated['type'][:30]!r}; save `full(real(H))`")
    table = read_table(text)
    sizes = [stated.get(name, "") for name in ("rows", "columns")]
    if by_columns := "ndims" in stated:
        sizes = [str(size) for size in table.rows[0].values]
    if len(sizes) != 2 or not all(re.fullmatch("[0-9]{1,18}", size) for size in sizes):
        raise ValueError(f"{place}: it does not state two sizes")
    m, n = map(int, sizes)
    check_size_at(place, m, n)
    if "sparse" in stated.get("type", ""):
        lines = plain_lines(table.rows)
        rows, columns, values = rectangle(lines, 3).T
        if str(len(lines)) != stated.get("nnz") or (values != 1).any():
            raise ValueError(f"{place}: its entries must be ones, and as many as `nnz` says")
        matrix = ones_at(rows, columns, (m, n), flatten(lines)[1][::3])
    else:
        matrix = _dense(table.rows[by_columns:], place, m, n, by_columns)
    return Parsed(matrix, "Octave text").noting(choice.warnings + table.warnings, choice.skipped)


def _dense(rows: list[Row], place: str, m: int, n: int, by_columns: bool) -> np.ndarray:
    widths = [1] * len(rows) if by_columns else [n] * len(rows)
    if (
        [len(row.cells) for row in rows] != widths
        or sum(widths) != m * n
        or any(r.several for r in rows)
    ):
        raise ValueError(f"{place}: its values do not fill the {m} x {n} matrix that it states")
    values = np.concatenate([row.cells for row in rows])
    return np.where(values <= DASH, np.nan, values).reshape(
        (m, n), order="F" if by_columns else "C"
    )


def chosen_variable(text: str) -> tuple[str, list[str], list[str]]:
    """The text of the parity-check matrix without its name, then warnings and what was skipped."""
    if _JSON_OBJECT.match(text):
        sections = _sections(text, list(_JSON_NAME.finditer(text)))
        matrices = [
            (name, start, text.rfind("]", start, end) + 1 or end)
            for name, start, end in sections
            if re.match(r"\[\s*\[", text[start:end])
        ]
        choice, start, end = _chosen(sections, matrices)
        return _only(text, start, end), choice.warnings, choice.skipped
    warnings, skipped = list[str](), list[str]()
    heads = list(_ASSIGNMENT.finditer(text)) if "=" in text else []
    sections = _sections(text, heads)
    if matrices := [s for s in sections if re.search("[0-9]", text[s[1] : s[2]])]:
        (_, warnings, skipped), start, end = _chosen(sections, matrices)
        above = heads[0].start()
        text = text[:above] + "\n" * text.count("\n", above, start) + text[start:end]
    if "(" in text and _CALL.search(text):
        text = _END_OF_CALL.sub(lambda end: "\n" * end[0].count("\n"), _CALL.sub("", text))
    return text, warnings, skipped
