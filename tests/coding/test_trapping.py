import collections

import numpy as np
import pytest

from rarejax import coding
from rarejax.coding.patterns import odd_checks
from rarejax.coding.structure import cyclic_symmetry
from rarejax.coding.trapping import Orbits, copies_of, stable_sets

TANNER = coding.load_code("tanner:155")


def census(code, orbits, largest):
    found = collections.defaultdict(list)
    for sets in stable_sets(np.random.default_rng(0), code, orbits, largest):
        if len(sets):
            powers, rows = orbits.expanded(sets)
            images = np.array(orbits.powers)[powers[:, None], sets[rows]]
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
