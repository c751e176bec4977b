import gzip
import io
import json
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rarejax.coding.codes.code import Code
from rarejax.coding.files import write_alist
from rarejax.coding.files.load import load_code

SHIFTS = np.array([[0, 1, -1, 2], [2, -1, 1, 0]])
MATRIX = np.block([[np.roll(np.eye(3, dtype=int), s, 1) * (s >= 0) for s in r] for r in SHIFTS])
SPARSE = scipy.sparse.csr_array(MATRIX)


def table(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


def alist(matrix, pad=False):
    halves = [[list(np.flatnonzero(row) + 1) for row in side] for side in (matrix.T, matrix)]
    degrees = [[len(entries) for entries in half] for half in halves]
    lists = [
        entries + [0] * pad * (max(sizes) - len(entries))
        for half, sizes in zip(halves, degrees, strict=True)
        for entries in half
    ]
    return table([matrix.shape[::-1], map(max, degrees), *degrees, *lists])


def saved(save, *args, **kwargs):
    stream = io.BytesIO()
    save(stream, *args, **kwargs)
    return stream.getvalue()


def pchk(*words):
    return np.array([0x5080, *words], "<i4").tobytes()


ALIST = alist(MATRIX)
TEXTS = {
    "alist": ALIST,
    "padded": alist(MATRIX, pad=True),
    "rows first": alist(MATRIX.T),
    "half": "".join(ALIST.splitlines(True)[:16]),
    "no degrees": "".join(ALIST.splitlines(True)[:2] + ALIST.splitlines(True)[4:16]),
    "qc": table([[4, 2, 3], *SHIFTS]),
    "dense": table(MATRIX),
    "sized": table([MATRIX.shape, *MATRIX]),
    "row lists": table(map(np.flatnonzero, MATRIX)),
}
FILES = {name: text.encode() for name, text in TEXTS.items()} | {
    "digits": table(MATRIX).replace(" ", "").encode(),
    "literal": ("H = [" + table(MATRIX).replace("\n", ";\n") + "];").encode(),
    "savetxt": saved(np.savetxt, MATRIX),
    "data frame": table([["", *range(12)], *np.c_[:6, MATRIX]]).replace(" ", ",").encode(),
    "decimal commas": table(MATRIX * 1.0).replace(" ", ";").replace(".", ",").encode(),
    "market": saved(scipy.io.mmwrite, SPARSE),
    "market pattern": saved(scipy.io.mmwrite, SPARSE, field="pattern"),
    "market array": saved(scipy.io.mmwrite, MATRIX * 1.0),
    "pchk": pchk(6, 12, *np.c_[-1:-7:-1, SPARSE.indices.reshape(6, 3) + 1].ravel(), 0),
    "npy": saved(np.save, np.asfortranarray(MATRIX > 0)),
    "npz": saved(np.savez_compressed, G=np.eye(2), H=MATRIX),
    **{
        f"npz {layout}": saved(scipy.sparse.save_npz, SPARSE.asformat(layout), compressed=False)
        for layout in ("csr", "csc", "coo")
    },
    "mat": saved(scipy.io.savemat, {"n": 12, "note": "text", "checks": MATRIX.astype("u1")}),
    "mat 4": saved(scipy.io.savemat, {"H": MATRIX * 1.0, "s": "text"}, format="4"),
    "mat 4 sparse": saved(scipy.io.savemat, {"H": SPARSE * 1.0}, format="4"),
    "gzip": gzip.compress(ALIST.encode(), mtime=0),
    "market unsigned": saved(scipy.io.mmwrite, SPARSE.astype("u8")),
    "alist with information bits": (ALIST + "# Positions\n6\n0 1 2 3 4 5 \n").encode(),
    "json": json.dumps({"n": 12, "H": MATRIX.tolist()}, indent=1).encode(),
    "pairs": table(np.argwhere(MATRIX) + 1).encode(),
    "octave": ("# name: H\n# type: matrix\n# rows: 6\n# columns: 12\n" + table(MATRIX)).encode(),
    "mat sparse": saved(scipy.io.savemat, {"H": SPARSE * 1.0}),
    "mat compressed": saved(scipy.io.savemat, {"H": SPARSE > 0}, do_compression=True),
}
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf and blank lines": lambda text: text.replace("\n", " \r\n\r\n").encode(),
    "cr and tabs": lambda text: text.replace("\n", "\r").replace(" ", "\t").encode(),
    "commas": lambda text: text.replace(" ", ", ").encode(),
    "semicolons": lambda text: text.replace(" ", ";").replace("\n", ";;\n").encode(),
    "title": lambda text: ("Prüfmatrix 6 12 aus Köln\n" + text).encode("cp1252"),
    "comments": lambda text: text.replace("\n", " # 1 2\n% 3\n").encode(),
    "floats": lambda text: text.replace(" ", ".0 ").encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "CODE.TXT"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_code(path, **options)

    return read


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_matrix(read, name):
    assert np.array_equal(read(FILES[name]).matrix.toarray(), MATRIX)


@pytest.mark.parametrize("saving", SAVINGS)
def test_the_way_text_is_saved_does_not_matter(read, saving):
    for text in TEXTS.values():
        assert np.array_equal(read(SAVINGS[saving](text)).matrix.toarray(), MATRIX)


def test_shifts_lifting_and_puncturing(read):
    assert read(table(SHIFTS), lifting=3).digest == Code(MATRIX).digest
    assert read(TEXTS["qc"] + "\n1 0 1 1").punctured.tolist() == [3, 4, 5]
    with pytest.raises(ValueError, match="does not fit blocks of 2"):
        read(table(SHIFTS), lifting=2)
    for name in ("qc", "alist", "dense", "npy"):
        with pytest.raises(ValueError, match="`lifting`"):
            read(FILES[name], lifting=4)


def test_transpose_settles_the_orientation(read):
    assert read(table(MATRIX.T), transpose=True).digest == Code(MATRIX).digest
    assert read(table(MATRIX.T), transpose=False).n == 6
    assert read(alist(MATRIX.T), transpose=False).n == 6


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(m=st.integers(1, 6), extra=st.integers(1, 6), seed=st.integers(0, 2**32))
def test_small_matrices_are_never_taken_for_another_format(read, tmp_path, m, extra, seed):
    matrix = np.random.default_rng(seed).integers(2, size=(m, m + extra))
    matrix[0, -1] = 1
    code = Code(matrix)
    write_alist(code, tmp_path / "out")
    assert (tmp_path / "out").read_text() == alist(matrix, pad=True)
    for text in (alist(matrix, pad=True), alist(matrix), table(matrix)):
        assert read(text).digest == code.digest


def claiming_a_terabyte(stream):
    header = {"descr": "|u1", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(stream, header)


def spreadsheet(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr("sheet.xml", "")


MARKET = "%%MatrixMarket matrix coordinate integer general\n"
REFUSED = {
    "one number": "1",
    "line 1: #REF! is a spreadsheet": "#REF!,0,1\n0,1,1\n",
    "line 1: 'about' is not": "about 1 0 1 1\n0 1 1 0\n",
    "no data": "# nothing\n",
    "line 17: the halves of the alist disagree": ALIST.replace("1 5 12\n", "1 5 11\n"),
    "line 17: the list has 2 entries": ALIST.replace("1 5 12\n", "1 5\n"),
    "line 17: index 13 is outside": ALIST.replace("1 5 12\n", "1 5 13\n"),
    "line 17: .* given twice": ALIST.replace("1 5 12\n", "1 5 5\n"),
    "line 21: .*truncated": "".join(ALIST.splitlines(True)[:-1]),
    "line 23: there is more data": ALIST + "1 2\n",
    "line 1: .*limit": "4000000000 2000000000\n3 6\n3 3 3\n",
    "line 1: .*over the limit": "2 1 4000000000\n0 1\n",
    "line 2: .*limit": MARKET + "10 20 4000000000\n1 1 1\n",
    "byte 4: .*limit": pchk(2**30, 2**30, 0),
    "no closing 0": FILES["pchk"][:-4],
    "byte 16: index 9": pchk(2, 3, -1, 9, 0),
    "line 2: .*promises 2 rows": table([[4, 2, 3], SHIFTS[0]]),
    "give it as `lifting`": table(SHIFTS),
    "line 1: 'l' is not a number": "l 0 1 1\n0 1 1 0\n",
    "line 2: 0.5 is not a whole": "1 0 1\n0 0.5 1\n",
    "line 2: 3 values, not 4": "1 0 1 1\n0 1 1\n",
    "line 1: a cell is empty": "1,,1,1\n1,1,,1\n",
    "line 2: a cell is empty": "1,1,1,\n,1,1,1\n",
    "mixes separators": "1 0 1; 0 1 1",
    "line 1: value 1 is 2": "2" + table(MATRIX)[1:],
    "line 3: the value is 3": MARKET + "1 2 1\n1 1 3\n",
    "promises 2 entries": MARKET + "1 2 2\n1 1 1\n",
    "more rows than columns": table(MATRIX.T),
    "never loaded": saved(np.save, np.array([SPARSE], object)),
    "but 0 bytes follow": saved(claiming_a_terabyte),
    "name it H": saved(np.savez, a=MATRIX, b=MATRIX),
    "as CSV": saved(spreadsheet),
    "-v7": b"MATLAB 7.3".ljust(124) + b"\0\2IM",
    "cut short": FILES["mat sparse"][:-9],
}


@pytest.mark.parametrize("cause", REFUSED)
def test_damage_is_refused_with_its_place_and_cause(read, cause):
    with pytest.raises(ValueError, match=f"CODE.TXT: .*{cause}"):
        read(REFUSED[cause])


def mutated(rng, data):
    data = bytearray(data)
    pieces = [b"", b"0", b"1", b"-", b" ", b"\n", b",", b"99999999999", b"\xff\xff\xff\x7f", b"\0"]
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) + 1)
        piece = rng.choice([*pieces, rng.bytes(1), rng.bytes(1), bytes(data[at - 9 : at]), None])
        if piece is None:
            del data[at:]
        else:
            data[at : at + rng.choice([0, 1, len(piece), len(piece)])] = piece
    return bytes(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_random_damage_gives_a_code_or_one_line(read, name):
    rng = np.random.default_rng(0)
    for _ in range(60):
        try:
            code = read(mutated(rng, FILES[name]))
        except ValueError as error:
            message = str(error)
        else:
            assert set(code.matrix.data) == {1}
            if name in ("alist", "padded", "rows first"):  # These say everything twice.
                assert code.digest == Code(MATRIX).digest
            continue
        assert "CODE.TXT: " in message
        assert len(message.splitlines()) == 1


def test_published_matrices(shared):
    listing = (shared / "codes/README.md").read_text().split("\n## ")[0]
    rows = [line.strip("| ").split(" | ") for line in listing.splitlines() if line[:2] == "| "]
    assert len(rows) > 30
    codes = {}
    for name, *_, n, m, rank, edges in rows[1:]:
        lifting = 16 if name.startswith(("5G", "NR")) else None
        code = codes[name] = load_code(shared / "codes" / name, lifting=lifting)
        assert (code.n, code.m, code.rank, code.edges) == tuple(map(int, (n, m, rank, edges))), name
    for same in (
        ("neal2000.pchk", "neal2000.alist", "neal2000z.alist"),
        ("PEGReg504x1008.pchk", "PEG_Reg_1008x504.alist"),
        ("5G_bg2.csv", "NR_2_0_16.txt"),
    ):
        assert len({codes[name].digest for name in same}) == 1
    assert codes["AR4JA_4096_8192.qc"].rate == 1 / 2
    assert codes["5G_bg1.csv"].punctured.tolist() == list(range(32))
    assert load_code(shared / "codes/5G_bg1.csv", lifting=384).k == 8448


def test_awkward_published_files(shared):
    folder = shared / "codes/awkward"
    for name, figures, warning in [
        ("Alist_N155_M93.txt", (155, 93, 91, 465), ""),
        ("margulis.txt", (2640, 1320, 1320, 7920), "no header"),
        ("c96H.mmx", (96, 48, 46, 282), "row 1 (counted from 1) is empty"),
    ]:
        code = load_code(folder / name)
        assert (code.n, code.m, code.rank, code.edges) == figures
        assert warning in " ".join(code.warnings)
    for name, cause in [
        ("802.11n.alist", "truncated; the last 12"),
        ("802_3.pchk", "transposed"),
        ("LDPC_N16_K8_GF64_exp.alist", r"GF\(64\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load_code(folder / name)
    assert load_code(folder / "802_3.pchk", transpose=True).rank == 288
