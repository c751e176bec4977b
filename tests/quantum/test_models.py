"""Reading circuits and error models: the law of the faults, and what is refused."""

import collections
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import stim

from rarejax import quantum
from rarejax.quantum.circuits import read
from rarejax.quantum.error_model import ErrorModel
from rarejax.quantum.problem import Problem
from rarejax.quantum.results import for_each_round
from rarejax.quantum.shots import DISCARDED, RIGHT, WRONG
from rarejax.runner.fault_sets import cancelled, draw
from tests.quantum.models import chain, dem
from tests.stats import FALSE_ALARM

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.mark.parametrize(
    "channel",
    [
        "HERALDED_ERASE(0.4) 0 1",
        "HERALDED_ERASE(1) 0 1",
        "HERALDED_PAULI_CHANNEL_1(0.1, 0.6, 0, 0.2) 0 1",
        "MPAD 0 0\nPAULI_CHANNEL_2(0.2, 0, 0, 0.3, 0, 0.1, 0, 0, 0, 0, 0, 0, 0.15, 0, 0) 0 1",
        "MPAD 0 0\nE(0.3) X0\nELSE_CORRELATED_ERROR(0.5) X1\nE(0.8) X0\nX_ERROR(0.5) 1",
    ],
)
def test_disjoint_channels_have_the_circuits_own_law(channel):
    """Against stim's simulation of the circuit, with a fifth of the false-alarm rate each."""
    records = "\n".join(f"DETECTOR rec[-{i}]" for i in range(1, 5))
    circuit = stim.Circuit(f"{channel}\nM 0 1\n{records}\nOBSERVABLE_INCLUDE(0) rec[-2]")
    problem, count = Problem.of(circuit, "none"), 20_000
    rows = draw(np.random.default_rng(0), problem.model.chances, count)
    ours = collections.Counter(problem.decoding.outcomes._flips(rows)[:, 0].tolist())
    shots = circuit.compile_detector_sampler(seed=0).sample(count, bit_packed=True)
    theirs = collections.Counter(shots[:, 0].tolist())
    assert ours.keys() == theirs.keys()  # No event is invented.
    table = [[counts[key] for key in ours] for counts in (ours, theirs)]
    assert scipy.stats.chi2_contingency(table).pvalue > FALSE_ALARM / 5


def test_parts_are_one_event_and_loops_are_unrolled():
    text = "repeat 2 {\nerror(0.1) D0 D1 ^ D1 L70\nshift_detectors 2\n}\nerror(0.7) D0\n"
    model = ErrorModel.of(read(dem(text, "error(0.2) D0 ^ D1 D1")).dem, "")
    assert [model.words(fault) for fault in range(3)] == ["D0 L70", "D2 L70", "D4"]
    assert model.probabilities == pytest.approx([0.1, 0.1, 1 - 0.7 * 0.8 - 0.3 * 0.2])
    assert np.flatnonzero(model.baseline).tolist() == [4]


def test_any_of_many_observables_makes_a_shot_wrong_and_copies_cancel():
    problem = Problem.of(dem(chain([0.1] * 3, observable=70), "error(0.1) D2"), "pymatching", [2])
    rows = np.array([[-1, 0, -1], [0, 1, -1], [1, 1, 0], [0, 1, 3]], np.int32)
    assert problem.outcomes(rows).tolist() == [RIGHT, WRONG, RIGHT, DISCARDED]
    assert cancelled(np.array([[4, 4, 4, -1, 2], [1, 1, -1, -1, -1]])).tolist() == [
        [4, 2],
        [-1, -1],
    ]


def test_the_seventh_digit_tells_circuits_apart():
    texts = (f"X_ERROR({p}) 0\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]" for p in (0.1, 0.1000001))
    assert len({Problem.of(stim.Circuit(text), "none").model.digest for text in texts}) == 2


OBSERVED = "M 0\nOBSERVABLE_INCLUDE(0) rec[-1]"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# Nothing.", {}, "is empty"),
        ("X_ERROR(0.1) 0\nM 0\nDETECTOR rec[-1]", {}, "no observable"),
        (OBSERVED, {}, "no noise"),
        ("error(1) L0", {}, "each of its errors is certain"),
        ("error(0.1) D0\nlogical_observable L0", {}, "exactly 0"),
        (f"H 1\nM 1\nDETECTOR rec[-1]\n{OBSERVED}", {}, "non-deterministic detectors"),
        (f"H 0\n{OBSERVED}", {}, "non-deterministic observables"),
        (f"REPEAT 1000000000000 {{\nX_ERROR(0.1) 0\n}}\n{OBSERVED}", {}, "limit is 20,000,000"),
        ("repeat 99999 {\nrepeat 99999 {\nerror(0.1) L0\n}\n}", {}, "repeat count"),
        ("error(0.1) D99999999 L0", {}, "100,000,000 detectors"),
        ("FROBNICATE 0", {}, "stim cannot read"),
        ("error(0.1) D0 D1 D2 L0", {}, "would ignore the hyperedges"),
        ("X_ERROR(0.1) 0\n" + OBSERVED + "\nDETECTOR rec[-1]" * 3, {}, "ignore the hyperedges"),
        ("error(0.1) D0 L0", {"decoder": "pymatch"}, "Choose from pymatching"),
        ("error(0.1) D0 L0", {"decoder": "absent.py:x"}, "does not exist"),
        ("error(0.1) D0 L0", {"decoder": "chromobius"}, "chromobius cannot be set up"),
        ("error(0.1) D0 L0", {"postselect": [1]}, "numbers 0 to 0"),
        ("error(0.1) D0 L0", {"postselect": "coords"}, "fourth coordinate"),
        ("error(0.1) D0 L0", {"rounds": 0}, "at least 1"),
        ("error(0.1) D0 L0", {"rounds": "r"}, "a key in the metadata"),
    ],
)
def test_bad_input_is_named(text, options, message, tmp_path):
    (path := tmp_path / "given").write_text(text)
    with pytest.raises(ValueError, match=message):
        quantum.logical_error_rate(0, path, **options)


@pytest.mark.parametrize("observables", [1, 12])
def test_the_rate_for_each_round_keeps_its_digits(observables):
    for rate in (1e-15, 1e-20, 1e-300):
        assert for_each_round(rate, 7, observables) == pytest.approx(rate / 7, rel=1e-12, abs=0)
    flip = (1 - (1 - 2 * 0.01) ** 7) / 2
    each = for_each_round(1 - (1 - flip) ** observables, 7, observables)
    assert each == pytest.approx(1 - 0.99**observables)


def test_without_the_extra_the_rest_imports_and_this_says_what_to_install():
    code = (
        "import sys\n"
        "sys.modules.update(stim=None, sinter=None, pymatching=None, cloudpickle=None)\n"
        "from rarejax import cli, plots, quantum\n"
        "sys.exit(cli.main(['logical-rate', 'a.stim']))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 2
    assert run.stderr.endswith("pip install 'rarejax[quantum]'\n")
