"""Random codes, written in the ways that people and programs write them."""

import csv
import gzip
import io
import json

import numpy as np
import openpyxl
import scipy.io


def pick(rng, options):
    return list(options)[rng.integers(len(options))]


def random_matrix(rng):
    m = rng.integers(3, 7)
    matrix = rng.integers(2, size=(m, m + rng.integers(2, 8)))
    matrix[rng.integers(m, size=matrix.shape[1]), np.arange(matrix.shape[1])] = 1
    matrix[:, -m:] |= np.eye(m, dtype=int)
    return matrix


def random_shifts(rng, several):
    """A list of shifts for each cell, the block size, and the matrix."""
    size, m = pick(rng, [23, 27, 81]), rng.integers(3, 6)
    n = m + rng.integers(1, 6)
    weights = rng.integers(pick(rng, [0, 0, 1]), 2 + several, size=(m, n))
    weights[np.arange(n) % m, np.arange(n)] = 1
    cells = [[rng.choice(size, w, replace=False).tolist() for w in row] for row in weights]
    eye = np.eye(size, dtype=int)
    blocks = [[sum((np.roll(eye, s, 1) for s in cell), 0 * eye) for cell in row] for row in cells]
    return cells, size, np.block(blocks)


def labelled(rng, rows):
    first = int(rng.integers(2))
    by_row = pick(rng, [None, None, "{}", "r{}", "check {}"])
    by_column = pick(rng, [None, None, "{}", "v{}", "col {}"])
    heading = by_column and [by_column.format(j + first) for j in range(len(rows[0]))]
    if by_row:
        rows = [[by_row.format(i + first), *row] for i, row in enumerate(rows)]
        heading = heading and [pick(rng, ["", "row"]), *heading]
    return [heading, *rows] if heading else rows


def delimited(rows, separator, **options):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator="\n", **options).writerows(rows)
    return stream.getvalue()


def joined(rows, between, before="", after="\n"):
    return "".join(before + between.join(map(str, row)) + after for row in rows)


def padded(rows):
    return [[*row, *[""] * (max(map(len, rows)) - len(row))] for row in rows]


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append([int(c) if str(c).lstrip("-").isdigit() else c or None for c in row])
    book.create_sheet("Notes").append(["From the standard"])
    book.save(stream)
    return stream.getvalue()


SHEETS = {
    "commas": lambda rows: delimited(padded(rows), ","),
    "semicolons": lambda rows: "sep=;\n" + delimited(padded(rows), ";"),
    "tabs": lambda rows: delimited(padded(rows), "\t"),
    "all quoted": lambda rows: delimited(rows, ",", quoting=csv.QUOTE_ALL),
    "margins": lambda rows: delimited([["", *row, ""] for row in padded([[], *rows, []])], ","),
    "markdown": lambda rows: joined([rows[0], ["---"] * 3, *rows[1:]], " | ", "| ", " |\n"),
}
SPACED = {
    "blanks": lambda rows: joined(rows, " "),
    "aligned": lambda rows: joined([[f"{cell:>8}" for cell in row] for row in rows], " "),
    "latex": lambda rows: joined(rows, " & ", after=" \\\\\n"),
}
PROGRAMS = {
    "json": lambda table: json.dumps(table.tolist()),
    "indented json": lambda table: json.dumps(table.tolist(), indent=2),
    "json object": lambda table: json.dumps({"G": [[1, 1]], "H": table.tolist(), "n": 7}),
    "fenced dict": lambda table: f"```\n{ {'H': table.tolist()} }\n```",
    "doubled tabs": lambda table: joined(table, "\t\t"),
    "one quoted cell": lambda table: delimited(
        [[joined([row], '","', '"', '"')] for row in table], ";"
    ),
    "numpy repr": lambda table: "H = np." + np.array_repr(table.astype("i2"), max_line_width=30),
    "numpy print": lambda table: np.array_str(table, max_line_width=20),
    "tuples": lambda table: str(tuple(map(tuple, table.tolist()))),
    "c": lambda table: "const int H[9][9] = {\n" + joined(table, ", ", "  {", "},\n") + "};",
    "mat2str": lambda table: "[" + joined(table, " ", after=";")[:-1] + "]",
    "matlab": lambda table: "G = [1 1; 0 1];\nH = [...\n" + joined(table, ", ", after=";\n") + "];",
    "matlab display": lambda table: "H =\n\n" + joined(table, "   ", "   ") + "\nG =\n\n 1 1\n",
    "a list a line": lambda table: joined(table, ", ", "[", "]\n"),
    "decimal commas": lambda table: joined(table * 1.0, ";").replace(".", ","),
    "savetxt": lambda table: joined([[f"{x:.18e}" for x in row] for row in table], " "),
}


def octave(table):
    (m, n), head = table.shape, "# Created by Octave\n# name: Z\n# type: scalar\n3\n\n# name: H\n"
    return f"{head}# type: int32 matrix\n# ndims: 2\n {m} {n}\n" + joined(
        table.T.reshape(-1, 1), ""
    )


def binary(save):
    def write(table):
        save(stream := io.BytesIO(), table)
        return stream.getvalue()

    return write


ARRAYS = {
    "npy": binary(np.save),
    "mat": binary(lambda stream, table: scipy.io.savemat(stream, {"P": table, "Z": 27})),
    "mat 4": binary(lambda stream, table: scipy.io.savemat(stream, {"H": table}, format="4")),
    "octave": lambda table: octave(table).encode(),
}


def with_notes(rng, text):
    above = pick(
        rng, ["", "", "Parity checks\n", "Table B.3 (rate 1/2)\n\n", "# 1 0 1\n", "Z=27\n"]
    )
    return (
        above + text.rstrip("\n") + pick(rng, ["", "\n", "\n\n\n", "\n\nFrom annex F, page 12\n"])
    )


def as_saved(rng, text):
    """The bytes that Windows, a Mac or gzip would leave."""
    text = text.replace("\n", pick(rng, ["\n", "\r\n", "\r\n", "\r"]))
    data = text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(data, mtime=0) if rng.random() < 0.1 else data


def dense_file(rng):
    """Each of these gives a file's bytes, the options that it needs, and its matrix."""
    matrix = random_matrix(rng)
    if rng.random() < 0.4:
        return as_saved(rng, pick(rng, PROGRAMS.values())(matrix)), {}, matrix
    text = pick(rng, (SHEETS | SPACED).values())(labelled(rng, matrix.tolist()))
    return as_saved(rng, with_notes(rng, text)), {}, matrix


def listed_file(rng):
    matrix, base = random_matrix(rng), rng.integers(2)
    halves = [[np.flatnonzero(row) + 1 for row in side] for side in (matrix.T, matrix)]
    degrees = [list(map(len, half)) for half in halves]
    pairs = np.argwhere(matrix.T)[:, ::-1] + base
    layouts = [
        [matrix.shape[::-1], list(map(max, degrees)), *degrees, *halves[0], *halves[1]],
        pairs,
        [matrix.shape, *pairs],
        [*np.c_[pairs, np.ones(len(pairs), int)]],
    ]
    text = pick(rng, (SHEETS | SPACED).values())([list(row) for row in pick(rng, layouts)])
    return as_saved(rng, with_notes(rng, text)), {}, matrix


def shifts_file(rng, write=None):
    cells, size, matrix = random_shifts(rng, several=rng.random() < 0.3)
    spaced = write is None and rng.random() < 0.3
    zero = pick(rng, ["-1", "-", "–", "—", "NaN"] + [""] * 2 * (not spaced))
    plus = "+" if spaced else pick(rng, ["+", ", ", ","])
    rows = [[plus.join(map(str, cell)) or zero for cell in row] for row in cells]
    has_header = rng.random() < 0.2
    rows = [[len(rows[0]), len(rows), size], *rows] if has_header else labelled(rng, rows)
    options = {} if has_header else {"lifting": size}
    if write:
        return write(rows), options, matrix
    text = pick(rng, (SPACED if spaced else SHEETS).values())(rows)
    return as_saved(rng, with_notes(rng, text)), options, matrix


def shifts_from_program(rng):
    cells, size, matrix = random_shifts(rng, several=False)
    table = np.array([[cell[0] if cell else -1 for cell in row] for row in cells])
    if rng.random() < 0.3:
        return pick(rng, ARRAYS.values())(table), {"lifting": size}, matrix
    return as_saved(rng, pick(rng, PROGRAMS.values())(table)), {"lifting": size}, matrix


def patterns_file(rng, n):
    sets = [
        rng.choice(n, rng.integers(3, 7), replace=False).tolist() for _ in range(rng.integers(1, 5))
    ]
    form = pick(rng, ["{}", "{}", "{}.0", "{:.3e}"])
    rows = [[form.format(bit) for bit in bits] for bits in sets]
    width = max(map(len, sets))
    layout = pick(rng, ["bare", "heading", "data frame", "one cell", "json"])
    if layout == "json":
        return as_saved(rng, json.dumps(sets, indent=pick(rng, [None, 1]))), sets
    rows = {
        "bare": rows,
        "heading": [[f"bit {i + 1}" for i in range(width)], *rows],
        "data frame": [["", *range(width)], *([i, *row] for i, row in enumerate(rows))],
        "one cell": [["bits"], *([" ".join(row)] for row in rows)],
    }[layout]
    return as_saved(rng, with_notes(rng, pick(rng, SHEETS.values())(rows))), sets


KINDS = {
    "dense": dense_file,
    "listed": listed_file,
    "shifts": shifts_file,
    "shifts from a program": shifts_from_program,
    "workbook": lambda rng: shifts_file(rng, workbook),
}
