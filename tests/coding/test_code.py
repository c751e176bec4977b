import itertools
import json

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from hypothesis import given
from hypothesis import strategies as st

from rarejax.coding.codes import gf2
from rarejax.coding.codes.code import Code
from rarejax.coding.codes.structure import describe, girth
from rarejax.coding.codes.symmetry import cyclic_symmetry
from rarejax.coding.files.load import load_code


@st.composite
def matrices(draw, largest):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = rng.integers(1, largest + 1, 2)
    matrix = rng.random(shape) < rng.choice([1.5, 2.5, shape.max() / 2]) / shape.max()
    matrix[0, 0] = True
    return matrix.astype(np.uint8)


def cycle_length(permutation):
    power, length = permutation, 1
    while not np.array_equal(power, np.arange(len(power))):
        assert not np.any(power == np.arange(len(power)))
        power, length = permutation[power], length + 1
    return length


@given(matrices(10))
def test_dimension_counts_the_codewords(matrix):
    words = np.array(list(itertools.product((0, 1), repeat=matrix.shape[1])))
    words = words[~(words @ matrix.T % 2).any(axis=1)]
    assert 2 ** Code(matrix).k == len(words)
    if matrix.shape[1] > 1:
        assert 2 ** Code(matrix, shortened=[1]).k == np.sum(words[:, 1] == 0)


@given(matrices(200))
def test_peeling_agrees_with_dense_elimination_and_the_generator_spans_the_code(matrix):
    code = Code(matrix)
    assert code.rank == len(gf2.row_basis(matrix)[1])
    assert len(gf2.row_basis(code.generator)[1]) == len(code.generator) == code.k
    assert not (code.generator.astype(int) @ matrix.T % 2).any()


@given(matrices(20))
def test_girth_is_the_shortest_way_round_an_edge(matrix):
    m = len(matrix)
    graph = scipy.sparse.block_array([[None, scipy.sparse.csr_array(matrix)], [matrix.T, None]])
    lengths = [np.inf]
    for check, bit in np.argwhere(matrix):
        cut = graph.toarray()
        cut[check, m + bit] = cut[m + bit, check] = 0
        lengths.append(1 + scipy.sparse.csgraph.shortest_path(cut, indices=check)[m + bit])
    assert (girth(Code(matrix)) or np.inf) == min(lengths)


def test_large_codes():
    product = load_code("spc:8^5")
    assert (product.n, product.k) == (8**5, 7**5)
    assert Code(product.matrix).rank == product.rank
    n = 20_000
    ring = scipy.sparse.eye_array(n) + scipy.sparse.eye_array(n, k=1)
    ring = Code(ring + scipy.sparse.eye_array(n, k=1 - n))
    assert (ring.rank, girth(ring)) == (n - 1, 2 * n)


def test_product_bits_are_in_c_order():
    first, second = load_code("spc:3"), load_code("hamming:7")
    code = Code.product([first, second])
    assert code.factors == (first, second)
    assert first.factors == ()
    assert code.k == Code(code.matrix).k == 8
    word = np.outer(first.generator[0], second.generator[1])
    assert not (code.matrix @ word.ravel() % 2).any()


def test_description_is_ready_for_json():
    facts = json.loads(json.dumps(describe(load_code("tanner:155"))))
    expected = {"n": 155, "m": 93, "rank": 91, "k": 64, "edges": 465, "girth": 8, "punctured": 0}
    expected |= {"rate": 64 / 155, "column_degrees": {"3": 155}, "row_degrees": {"5": 93}}
    assert expected.items() <= facts.items()


def test_unsent_bits_change_the_rate_and_the_digest():
    matrix = load_code("hamming:7").matrix
    codes = [Code(matrix), Code(matrix, punctured=[6]), Code(matrix, shortened=[6])]
    assert [code.rate for code in codes] == [4 / 7, 4 / 6, 3 / 6]
    assert len({code.digest for code in codes}) == 3
    assert load_code(matrix.toarray().astype(float)).digest == codes[0].digest
    assert not codes[2].generator[:, 6].any()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"punctured": [3]}, "not among"),
        ({"punctured": [True, False, False]}, "bit numbers"),
        ({"punctured": [1], "shortened": [1]}, "both"),
        ({"punctured": range(3)}, "none is sent"),
    ],
)
def test_bad_unsent_bits(options, cause):
    with pytest.raises(ValueError, match=cause):
        Code([[1, 1, 1]], **options)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ([1, 0, 1], "2 dimensions"),
        ([[1, 0], [1]], "differ in length"),
        ([[1, 0], [0, 256]], "row 2, column 2.*256"),
        ([[1, np.nan]], "nan"),
        (scipy.sparse.coo_array(([1, 1], ([0, 0], [1, 1]))), "holds 2"),
        (np.zeros((2, 3)), "all zero"),
        (None, "numbers 0 and 1"),
        ("hamming:8", r"hamming:8: .*2\^r - 1"),
        ("spc:1", "at least 2"),
        ("spc:8^99999999999", "limit"),
        ("spc:8^0", "1 dimension"),
        ("spc:8:3", "seed"),
        ("spc", "names like"),
        ("neal:2001", "even"),
        ("margulis:100", "2640"),
        ("nowhere.alist", "nowhere.alist: no such file"),
    ],
)
def test_bad_sources(source, cause):
    with pytest.raises(ValueError, match=cause):
        load_code(source)


def test_neal_follows_the_recipe_and_never_changes():
    code = load_code("neal:2000")
    facts = describe(code)
    assert facts["column_degrees"] == {2: 400, 3: 1400, 7: 200}
    assert facts["row_degrees"] == {6: 600, 7: 400}
    assert facts["girth"] == 6
    assert code.digest == load_code("neal:2000:1").digest != load_code("neal:2000:2").digest
    assert code.digest.startswith("429cc21c363c46de")


def test_built_in_codes_match_the_published_ones(shared):
    assert load_code("tanner:155").digest == load_code(shared / "codes/tanner.qc").digest

    def invariants(code):
        """Closed walks of each length up to 16 fix the number of short cycles."""
        square = (code.matrix @ code.matrix.T).toarray().astype(float)
        powers = itertools.accumulate([square] * 4, np.matmul)
        walks = [(np.sum(power * power), np.sum(power * (power @ square))) for power in powers]
        return describe(code), walks

    published = load_code(shared / "codes/Margulis2640.1320.3.alist")
    assert invariants(load_code("margulis:2640")) == invariants(published)


def test_cyclic_symmetry():
    tanner = load_code("tanner:155").matrix
    interleaved = tanner[:, np.arange(155).reshape(5, 31).T.ravel()]
    cyclic = [np.roll([1, 0, 1, 1, 1, 0, 0], shift) for shift in range(7)]
    damaged = tanner.toarray()
    damaged[40, 0] ^= 1
    for code, order in [
        (Code(tanner), 31),
        (Code(interleaved), 31),
        (Code(tanner, punctured=range(31)), 31),
        (Code(tanner, shortened=[0]), 1),
        (Code(damaged), 1),
        (Code(cyclic), 7),
        (load_code("margulis:2640"), 22),
        (Code.product([load_code("spc:3"), load_code("spc:4")]), 12),
        (load_code("neal:200"), 1),
    ]:
        image = cyclic_symmetry(code)
        rows = gf2.row_lists(code.matrix)
        assert sorted(sorted(image[row].tolist()) for row in rows) == sorted(rows)
        assert cycle_length(image) == order
