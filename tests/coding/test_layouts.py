"""Matrices and patterns as standards, programs and spreadsheets give them."""

import gzip
import io
import tracemalloc
import zipfile

import numpy as np
import pytest

from rarejax.coding import Code, load_code, load_patterns, write_alist
from rarejax.coding.codes import nr
from rarejax.coding.codes.lifting import lift
from rarejax.coding.files import spreadsheet, text
from tests.coding import layouts
from tests.coding.layouts import joined
from tests.coding.test_files import alist, mutated, table


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return saved


def lifted(shifts, size):
    return Code(lift(np.array(shifts), size)).digest


@pytest.mark.parametrize("kind", layouts.KINDS)
def test_random_codes_read_back_in_every_layout(saved, kind):
    for seed in range(15 if kind == "workbook" else 150):
        content, options, matrix = layouts.KINDS[kind](np.random.default_rng(seed))
        assert load_code(saved(content), **options).digest == Code(matrix).digest, seed


@pytest.mark.filterwarnings("ignore:.*skipped as a note")
def test_random_patterns_read_back_in_every_layout(saved):
    code = load_code("spc:155")
    for seed in range(150):
        content, sets = layouts.patterns_file(np.random.default_rng(seed), code.n)
        assert load_patterns(saved(content), code) == sets, seed
    assert load_patterns(saved(layouts.workbook([["bits"], [1, 5], [7]])), code) == [[1, 5], [7]]
    assert load_patterns(saved('"(3, 1)",1,2,3\n'), code) == [[0, 1, 2]]
    assert load_patterns(saved("10\n11\n"), code) == [[10], [11]]
    with pytest.warns(UserWarning, match="line 1, 'bits 4 5'"):
        load_patterns(saved("bits 4 5\n1 2 3 4 5\n"), code)
    with pytest.raises(ValueError, match="heading numbers 3 bits"):
        load_patterns(saved("a,b,bit1,bit2,bit3\n3,1,7,8,9\n"), code)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", layouts.KINDS)
def test_random_damage_gives_a_code_or_one_line(saved, kind):
    for seed in range(15 if kind == "workbook" else 100):
        content, options, _ = layouts.KINDS[kind](rng := np.random.default_rng(seed))
        try:
            outcome = repr(load_code(saved(mutated(rng, content)), **options))
        except ValueError as error:
            outcome = str(error)
        assert len(outcome.splitlines()) == 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("3,,5,-1\n1,2,-1,4\n", "line 1: a cell is empty, but others mark"),
        ("3\t\t5\n1\t2\n", "line 1: a cell is empty, but the rows differ"),
        ("3 - 5 -1\n1 2 -1 4\n", "both -1 and a dash"),
        ("3,(1),5\n1,2,4\n", r"'\(1\)' is not a number"),
        ("3,5,####\n1,2,4\n", "spreadsheet's error"),
        ("3/7 2/9 5/1 6\n1 2 4 8\n5 6 7 9\n", "line 1: '3/7' is not a number"),
        ("inf,,8,21,0,\n3,12,,14,0,0\n,16,4,25,1,0\n", "line 1: 'inf' is not a number"),
        ("v1,v2,v3,v4\n3,5,7,\n1,2,4,\n", "heading has 4 columns"),
        ("v1 v2 v3\n1 3 5 7\n2\n", "line 3: the row has a number, but no values"),
        ("3+3 1 2\n1 2 4\n", "shift 3 twice"),
        ("3 5 | 1 2\n1 2 | 4 8\n", "mixes separators"),
        ("3,0;5;7,0\n1;2;4\n", "one number or two"),
        ("P = [3 5 7; 1 2 4]';", "transposed"),
        ("[[3, 5, 7], [1, 2, 4]", "never closed"),
        ("[[3 5 7]\n ...\n [1 2 4]]", "not a number"),
        ("A = [3 5 7; 1 2 4]\nB = [3 5 7; 1 2 9]", "name it H"),
        ("3 5 40\n1 2 4\n", "`shift_scaling`"),
        (layouts.workbook([[3, "=A1+1", 7], [1, 2, 4]]), "formula with no value"),
        (layouts.ARRAYS["npy"](np.array([[3, 2.5, 7]])), "2.5 is not a shift"),
        (gzip.compress(b"3 5 7\n1 2 4\n")[:-6], "gzip file is damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_doubtful_shifts_are_refused(saved, content, cause):
    with pytest.raises(ValueError, match=cause):
        load_code(saved(content), lifting=27)


@pytest.mark.parametrize(
    ("content", "lifting", "warning"),
    [
        ("1,0,1,\n0,1,1,\n", None, "ends in an empty cell"),
        ("1 0 1 1 0\n0 1 1 0 0\n# G\n1 1 1 0 1\n", None, "from line 4 stand apart"),
        ("1 0 1 1\n0 1 1 0\nsee page 7\n", None, "line 3, 'see page 7'"),
        ("13,25,7,\n4,9,26,\n", 27, "ends in an empty cell"),
        ("G = [1 0 1; 0 1 1]", None, "the matrix read is 'G'"),
        ("13      25   7\n     4   9  26\n", 27, "do not line up"),
    ],
)
def test_what_may_be_data_is_not_dropped_in_silence(saved, content, lifting, warning):
    assert warning in " ".join(load_code(saved(content), lifting=lifting).warnings)


def test_an_array_code_keeps_its_counting_row_unless_told(saved):
    shifts = np.outer([1, 2, 3], range(6))
    code = load_code(path := saved(table(shifts)), lifting=17)
    assert code.digest == lifted(shifts, 17)
    assert "taken for data" in code.warnings[0]
    assert load_code(path, lifting=17, labels="columns").digest == lifted(shifts[1:], 17)
    assert load_code(path, lifting=17, labels="both").digest == lifted(shifts[1:, 1:], 17)
    assert load_code(path, lifting=17, labels="none").warnings == ()


def test_shifts_scale_as_the_flag_says(saved):
    for header in ("", "4 2 96\n"):
        path = saved(header + "95 -1 50 0\n-1 27 3 0\n")
        for rule, shifts in {
            "floor:96": [[23, -1, 12, 0], [-1, 6, 0, 0]],
            "mod": [[23, -1, 2, 0], [-1, 3, 3, 0]],
        }.items():
            assert load_code(path, lifting=24, shift_scaling=rule).digest == lifted(shifts, 24)
    with pytest.raises(ValueError, match="does not fit blocks of 64"):
        load_code(path, lifting=24, shift_scaling="floor:64")
    with pytest.raises(ValueError, match="give mod, or floor"):
        load_code(path, shift_scaling="round")


def test_5g_tables_know_their_lifting_set_and_their_cut(saved):
    shifts, standard = nr.base_graph(2)[0], load_code("nr:1280:2560")  # Z = 128, and 12 rows.
    listed = [[r, c, *nr.base_graph(2)[:, r, c]] for r, c in np.argwhere(shifts[:12] >= 0)]
    for rows in (shifts[:12], shifts[:12, :22], listed):
        code = load_code(saved(table(rows)), lifting=128)
        assert (code.matrix != standard.matrix).nnz == 0
        assert code.punctured.tolist() == list(range(256))
        assert "base graph 2, cut to 12 rows" in code.warnings[0]
    with_header = load_code(saved(table([[22, 12, 128], *shifts[:12, :22]])))
    assert "cut to 12 rows, whose bits 0:255" in with_header.warnings[0]
    for rows, options in [
        (shifts, {"lifting": 384}),
        (np.where(shifts < 0, -1, shifts % 16), {"lifting": 32}),
        ([[52, 42, 384], *shifts], {}),
    ]:
        with pytest.raises(ValueError, match=r"\(lifting set 0\), not for"):
            load_code(saved(table(rows)), **options)


def test_dvb_addresses_follow_the_standards_encoder(saved):
    rng, q = np.random.default_rng(0), 5
    addresses = [
        (np.arange(3 + (i < 5)) + i) % q + q * rng.integers(360, size=3 + (i < 5))
        for i in range(40)
    ]
    code = load_code(path := saved(joined(addresses, ",")))
    message, parity = rng.integers(2, size=14400), np.zeros(1800, int)
    for bit in np.flatnonzero(message):
        parity[(addresses[bit // 360] + bit % 360 * q) % 1800] ^= 1
    assert not np.any(code.matrix @ np.r_[message, np.cumsum(parity) % 2] % 2)
    assert code.warnings == ("read as the DVB addresses of a (16200,14400) code",)
    assert "uneven" in load_code(path, length=32400).warnings[0]
    with pytest.raises(ValueError, match="outside 0 to 359"):
        load_code(path, length=14760)
    with pytest.raises(ValueError, match="need a `length`"):
        load_code(saved(joined(addresses[:20], ",")))


def test_the_orientation_of_an_alist_is_never_a_silent_guess(saved, tmp_path):
    dual = np.arange(1, 16)[:, None] >> np.arange(4) & 1
    overcomplete = dual @ dual[:9].T % 2  # 15 checks of rank 4 on 9 bits.
    with pytest.raises(ValueError, match=r"a \(9,5\) code with 15 checks"):
        load_code(saved(alist(overcomplete)))
    assert "if it is a (9,5) code" in load_code(saved(alist(overcomplete.T))).warnings[0]
    tanner = load_code("tanner:155").matrix.toarray()
    assert "read rows first" in load_code(saved(alist(tanner.T))).warnings[0]
    assert load_code(saved(alist(tanner))).warnings == ()
    rng = np.random.default_rng(0)
    for shape in np.ndindex(6, 6):
        matrix = rng.integers(2, size=np.add(shape, 1))
        matrix[0, 0] = 1
        write_alist(Code(matrix), tmp_path / "out")
        assert load_code(tmp_path / "out").digest == Code(matrix).digest, shape


def test_an_alist_over_gf2(saved):
    lists = "1 1\n1 1 2 1\n2 1\n1 1 2 1\n2 1 3 1\n"
    code = load_code(saved("3 2 2\n2 2\n1 2 1\n2 2\n" + lists))
    assert code.matrix.toarray().tolist() == [[1, 1, 0], [0, 1, 1]]


def test_archives_that_unpack_past_the_limit_are_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**22)
    monkeypatch.setattr(spreadsheet, "_MAX_BYTES", 2**22)
    book = io.BytesIO(layouts.workbook([[1, 0]]))
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(2**24))
    for content in (gzip.compress(bytes(2**20)) * 1000, book.getvalue()):
        path = saved(content)
        tracemalloc.start()
        with pytest.raises(ValueError, match=r"unpacks to .*over the limit"):
            load_code(path)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 2**23


def test_reported_files(shared):
    folder = shared / "reports/files"
    for names, lifting, sizes in [
        ("wifi_hdr.csv wifi_rowno.csv wifi_P.mat", 27, "wifi:648:5/6"),
        ("wifi_dash.txt wifi_nan.txt", 81, "wifi:1944:1/2"),
        ("trailing_note.qc", None, "tanner:155"),
        ("c2_excel.csv c2_plus.txt", 511, (8176, 1022, 32704)),
        ("mixed_plus.txt", 16, (64, 48, 240)),
        ("octave_G_and_H.mat hamming.json hamming_mat2str.txt", None, (7, 3, 12)),
        ("dvb_addresses.csv", None, (16200, 9000, 48599)),
        ("ij.txt octave_sparse.mat", None, (31, 15, 120)),
        ("gf2.alist", None, (4, 2, 6)),
    ]:
        for name in names.split():
            code = load_code(folder / name, lifting=lifting)
            if isinstance(sizes, str):
                assert code.digest == load_code(sizes).digest, name
            else:
                assert (code.n, code.m, code.edges) == sizes, name
    assert load_code(folder / "overcomplete.alist", transpose=False).k == 11
    assert "5G NR base graph 2" in load_code(folder / "nr_full.qc").warnings[0]
    assert load_code(folder / "wimax.txt", lifting=24, shift_scaling="floor:96").n == 144
    assert load_patterns(folder / "savetxt_patterns.txt", load_code("spc:31")) == [[1, 11, 30]]
