import collections
import itertools

import jax
import jax.random as jr
import numpy as np
import pytest

from rarejax import coding
from rarejax.coding.codes.orbits import Orbits
from rarejax.coding.codes.patterns import incidence, odd_checks
from rarejax.coding.codes.symmetry import cyclic_symmetry, keeps_row_order
from rarejax.coding.search.absorbing_sets import absorbing_sets
from rarejax.coding.search.isomorphic_sets import copies_of
from rarejax.coding.search.stopping_sets import stopping_sets
from rarejax.runner import Budget
from rarejax.runner.evaluator import Evaluator

TANNER = coding.load_code("tanner:155")


def census(code, orbits, largest):
    found = collections.defaultdict(list)
    for sets in absorbing_sets(np.random.default_rng(0), code, orbits, largest):
        if len(sets):
            powers, rows = orbits.expanded(sets)
            images = orbits.moved(sets[rows], powers)
            for bits, b in zip(images, np.diff(odd_checks(code, images).indptr), strict=True):
                found[len(bits), b].append(bits)
    return found


def test_the_beam_finds_the_tanner_codes_known_sets():
    found = census(TANNER, Orbits(cyclic_symmetry(TANNER)), 10)
    counts = {shape: len(found[shape]) for shape in [(5, 3), (7, 3), (8, 2), (9, 3), (10, 2)]}
    assert counts == {(5, 3): 155, (7, 3): 930, (8, 2): 465, (9, 3): 1860, (10, 2): 1395}


def test_one_set_leads_to_all_its_copies():
    template = census(TANNER, Orbits(cyclic_symmetry(TANNER)), 8)[8, 2][0]
    copies = copies_of(np.random.default_rng(0), TANNER, Orbits(np.arange(155)), template)
    assert len({frozenset(bits) for bits in copies.tolist()}) == 465


def test_pattern_files_round_trip_and_labels_settle_the_numbering(tmp_path):
    bits = sorted(census(TANNER, Orbits(cyclic_symmetry(TANNER)), 5)[5, 3][0].tolist())
    path = tmp_path / "sets"
    coding.save_patterns([coding.Pattern(tuple(bits), 3)], path)
    assert coding.load_patterns(path, TANNER) == [bits]
    path.write_text(f"# from 1\r\n(5, 3) {' '.join(str(bit + 1) for bit in bits)}\r\n", "utf-16")
    assert coding.load_patterns(path, TANNER) == [bits]
    for text, cause in [
        ("(5, 3) 1 2 3 4 5", "labels do not fit"),
        ("1 x", "line 1"),
        ("155", "0 to 154"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=cause):
            coding.load_patterns(path, TANNER)


def test_a_symmetric_template_loses_no_copy():
    """Four bits that are linked in pairs, by six checks: the K4s of a complete graph's 7 nodes."""
    pairs = list(itertools.combinations(range(7), 2))
    code = coding.Code([[bit in pair for bit in range(7)] for pair in pairs])
    for image in (np.arange(7), np.roll(np.arange(7), 1)):
        orbits = Orbits(image)
        copies = copies_of(np.random.default_rng(0), code, orbits, np.arange(4))
        assert len(orbits.expanded(copies)[1]) == 35


def test_layers_keep_a_symmetry_only_if_no_bit_sees_its_checks_reordered():
    blocks = coding.load_code("tanner:155")
    ring = coding.Code(np.eye(7) + np.roll(np.eye(7), 1, axis=1) + np.roll(np.eye(7), 3, axis=1))
    assert keeps_row_order(blocks, np.arange(155) // 31 * 31 + (np.arange(155) + 1) % 31)
    assert not keeps_row_order(ring, np.roll(np.arange(7), 1))


def test_the_smallest_stopping_sets_are_those_that_enumeration_finds():
    code = coding.load_code("hamming:15")
    masks = np.arange(1, 2**15)[:, None] >> np.arange(15) & 1
    stopping = masks[np.all(masks @ code.matrix.T != 1, axis=1)]
    smallest = {tuple(np.flatnonzero(mask)) for mask in stopping if mask.sum() == 3}
    found = stopping_sets(np.random.default_rng(0), code, Orbits(np.arange(15)), 15)
    assert {tuple(sorted(bits)) for bits in found[0]} == smallest
    assert len(smallest) > 35  # More than the codewords.


def test_the_search_finds_every_smallest_set_of_flips_that_fails():
    """Decoding all 23,130,030 sets of four flips gives these 310, and no set of three fails."""
    decoder = coding.BeliefPropagation(TANNER, "min-sum")
    event = coding.DecodingFailure(TANNER, decoder, coding.BinarySymmetric(1e-6))
    finder = coding.PatternFinder(0, TANNER, event)
    finder.find(jr.key(1), Evaluator(event, 256), Budget(1.0))
    sets = np.unique(np.sort(finder.memory().sets), axis=0)
    fours = sets[np.sum(sets < TANNER.n, axis=1) == 4]
    llr = np.where(incidence(fours, TANNER.n).toarray(), -1, 1) * np.log(1e6 - 1)
    assert jax.vmap(decoder)(llr).bits.any(axis=1).sum() == 310
    assert finder.complete
