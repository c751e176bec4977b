"""Each way of naming a decoder, on shots whose outcomes are known."""

import itertools
import os
import threading

import numpy as np
import pytest
import sinter
import stim
from ldpc.sinter_decoders import SinterBpOsdDecoder

from rarejax.quantum.problem import Problem
from rarejax.quantum.shots import DISCARDED, RIGHT, WRONG
from tests.quantum.models import chain, dem

CODE = dem(chain([0.01] * 3))
ROWS = np.array([[-1, -1], [0, -1], [1, -1], [0, 1], [1, 2]], np.int32)
OUTCOMES = [RIGHT, RIGHT, RIGHT, WRONG, WRONG]


@pytest.mark.parametrize(
    ("decoder", "name"),
    [
        ("pymatching-correlated", "pymatching-correlated"),
        ("BP-OSD", "bposd"),  # Its order is lowered to the one column that is spare.
        (sinter.BUILT_IN_DECODERS["pymatching"], "pymatching"),
        (SinterBpOsdDecoder(max_iter=5), "SinterBpOsdDecoder object"),  # It decodes only files.
    ],
)
def test_a_decoder_corrects_one_fault_and_not_two(decoder, name, in_this_process):
    problem = Problem.of(CODE, decoder)
    assert (problem.decoding.name, problem.outcomes(ROWS).tolist()) == (name, OUTCOMES)


def test_chromobius_gets_the_hyperedges(in_this_process):
    places = [f"detector(0, 0, 0, {colour}) D{colour}" for colour in range(3)]
    subsets = (x for size in (1, 2, 3) for x in itertools.combinations(["D0", "D1", "D2"], size))
    errors = [f"error(0.01) {' '.join(x)} {'L0' * (len(x) == 2)}" for x in subsets]
    problem = Problem.of(dem(*places, *errors), "chromobius")
    assert not problem.fails(np.arange(7, dtype=np.int32)[:, None]).any()
    assert problem.fails(np.array([[0, 1]], np.int32)).all()


def test_an_order_that_would_corrupt_memory_is_refused(in_this_process):
    with pytest.raises(ValueError, match=r"osd_order is 10.*beyond 1,"):
        Problem.of(CODE, SinterBpOsdDecoder(osd_method="osd_cs", osd_order=10))


def test_settings_tell_decoders_apart(in_this_process):
    problems = [Problem.of(CODE, SinterBpOsdDecoder(max_iter=limit)) for limit in (5, 6, 5)]
    first, other, again = (problem.decoding.identity for problem in problems)
    assert first == again != other


def decoder_that(predict):
    class Local:
        def compile_decoder_for_dem(self, *, dem):
            return self

        def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):
            return predict(bit_packed_detection_event_data)

    return Local()


def test_an_object_runs_in_other_processes_if_it_can_be_sent():
    here = os.getpid()
    decoder = decoder_that(lambda x: np.full((len(x), 2), os.getpid() != here, np.uint8))
    assert Problem.of(CODE, decoder).decoding.outcomes(ROWS).tolist() == [DISCARDED] * 5
    decoder.lock = threading.Lock()
    with pytest.warns(UserWarning, match="runs on one core"):
        assert DISCARDED not in Problem.of(CODE, decoder).outcomes(ROWS)


def test_a_decoders_slips_are_named(in_this_process):
    with pytest.raises(ValueError, match=r"uint8 of shape \(5, 1\).*bool of shape \(5,\)"):
        Problem.of(CODE, decoder_that(lambda x: x[:, 0] > 0)).fails(ROWS)
    hyperedge = "X_ERROR(0.1) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]" + "\nDETECTOR rec[-1]" * 3
    with pytest.warns(UserWarning, match="gets hyperedges"):
        Problem.of(stim.Circuit(hyperedge), decoder_that(lambda x: x))


def test_a_file_is_known_by_its_own_text_and_its_neighbours(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from beside import LIT\n"
        "class Table:\n"
        "    def compile_decoder_for_dem(self, *, dem): return self\n"
        "    def decode_shots_bit_packed(self, *, bit_packed_detection_event_data):\n"
        "        return (bit_packed_detection_event_data == LIT).astype('uint8')\n"
    )
    problems = []
    for text in ("LIT = 1", "LIT = 2 + 1"):
        (tmp_path / "beside.py").write_text(text)
        problems.append(Problem.of(CODE, f"{tmp_path}/mine.py:Table"))
    assert problems[0].decoding.outcomes(ROWS).tolist() == OUTCOMES
    assert problems[0].decoding.identity != problems[1].decoding.identity
    with pytest.raises(ValueError, match=r"`LIT` in mine\.py is not a sinter"):
        Problem.of(CODE, f"{tmp_path}/mine.py:LIT")
