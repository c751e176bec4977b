"""Files in tests/stored were written by earlier versions. They must never be written again."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import rarejax
from rarejax import coding
from rarejax.coding.codes.lifting import lift
from rarejax.runner.journal import read_runs
from tests.stats import assert_agrees
from tests.work import Meter

FORMAT_1 = Path(__file__).parent / "stored" / "format_1.jsonl"
RUNS = {"direct": 0.7, "lis": 0.4, "splitting": 0.45, "mixture": 0.2, "auto": 0.15, "sphere": 0.55}


def test_format_1_opens_whole():
    results = coding.load_results(FORMAT_1)
    assert [result.settings["requested_method"] for result in results] == list(RUNS)
    assert all(result.fer.rel_error <= 0.1 and result.ber.value > 0 for result in results)
    assert results[1].to_dict()["stages"][-1]["eta"] == 1
    assert results[4].to_dict()["classes"][0]["a"] == 1  # The clip lets one bit fail.


@pytest.mark.parametrize("number", range(len(RUNS)))
def test_format_1_resumes_with_no_new_work(number, tmp_path, monkeypatch):
    meter = Meter(monkeypatch)
    stored, (method, sigma) = coding.load_results(FORMAT_1)[number], list(RUNS.items())[number]
    code, out = coding.Code([[1, 1, 0], [0, 1, 1]]), shutil.copy(FORMAT_1, tmp_path)
    again = coding.error_rate(0, code, sigma=sigma, method=method, iterations=3, out=out)
    assert (again.fer.log_value, again.fer.calls) == (stored.fer.log_value, stored.fer.calls)
    assert meter.calls == 0
    assert len(coding.load_results(out)) == len(RUNS)


# Runs of release 0.1 that were killed: `lis` inside a batch, `auto_probed` just after its probe,
# and the others inside the estimate. Each target needs more work than the file holds.
KILLED = {
    "direct": {"sigma": 0.55, "rel_error": 0.05},
    "lis": {"sigma": 0.4, "rel_error": 0.1},
    "splitting": {"sigma": 0.4, "rel_error": 0.1},
    "mixture": {"sigma": 0.4, "rel_error": 0.015},
    "sphere": {"sigma": 0.55, "rel_error": 0.015},
    "auto_probed": {"sigma": 0.35, "rel_error": 0.05},
    "auto": {"sigma": 0.35, "rel_error": 0.02},
}
FINISHED_PHASES = {"probe", "choice", "ladder", "mixture", "sphere_shape", "plan"}


@pytest.mark.parametrize("name", KILLED)
def test_a_killed_run_of_format_1_goes_on_to_the_exact_answer(name, tmp_path, monkeypatch):
    """False-alarm rate 1e-4 each. The code repeats one bit three times."""
    out = shutil.copy(FORMAT_1.parent / "killed_1" / f"{name}.jsonl", tmp_path)
    (stored,) = read_runs(out).values()
    spent, options, meter = stored["spent"]["calls"], KILLED[name], Meter(monkeypatch)

    def resumed(**limit):
        code, method = coding.Code([[1, 1, 0], [0, 1, 1]]), name.split("_")[0]
        return coding.error_rate(0, code, method=method, iterations=3, out=out, **options, **limit)

    assert coding.load_results(out) == []
    if name not in ("lis", "auto_probed"):  # These hold no estimate yet.
        assert resumed(max_frames=spent).fer.survivors > 0
        assert meter.calls == 0
    fer = resumed().fer
    assert 0 < meter.calls == fer.calls - spent
    assert not meter.saved & FINISHED_PHASES & set(stored)
    if name == "lis":  # The stored runs are past their exact draws, which are most of the work.
        assert meter.calls < spent / 2
    exact = scipy.stats.norm.sf(math.sqrt(3) / options["sigma"])
    assert_agrees(fer, math.log(exact), resolves=0.4 if name == "lis" else 0.25)


def test_a_run_that_could_round_ties_away_is_kept_but_computed_afresh(tmp_path, monkeypatch):
    """False-alarm rate 1e-4."""
    out = shutil.copy(FORMAT_1.parent / "killed_1" / "auto_symmetric.jsonl", tmp_path)
    stored, meter, code = read_runs(out), Meter(monkeypatch), coding.Code([[1, 1, 0], [0, 1, 1]])
    with pytest.warns(UserWarning, match="round ties"):
        fer = coding.error_rate(0, code, crossover=2e-4, iterations=3, rel_error=0.02, out=out).fer
    assert meter.calls == fer.calls
    assert_agrees(fer, scipy.stats.binom.logsf(1, 3, 2e-4), resolves=0.25)
    assert {run: read_runs(out)[run] for run in stored} == stored


# What release 0.2 added to format 1: weights, checkpoints of training and of `probability`, and
# the new states of `auto`.
def copied_from_0_2(folder):
    return shutil.copytree(FORMAT_1.parent / "written_0.2", folder / "copy")


def trained(out):
    code = coding.Code(lift(np.outer(range(3), range(5)), 5))
    decoder = {"bits": (4, 4), "step": 1.0, "scale": 0.375, "iterations": 6}
    return coding.train(0, code, ebn0_db=6, rounds=1, steps=24, rel_error=None, out=out, **decoder)


def beyond_five_sigma(out):
    return rarejax.probability(0, lambda x: 5 - x[:, 0], 3, batched=True, out=out)


def repeated_thrice(out):
    code = coding.Code([[1, 1, 0], [0, 1, 1]])
    return coding.error_rate(0, code, sigma=0.35, iterations=3, rel_error=0.02, out=out).fer


def test_weights_and_training_of_release_0_2_open_whole(tmp_path, monkeypatch):
    out, meter = copied_from_0_2(tmp_path) / "weights.json", Meter(monkeypatch)
    stored = coding.load_weights(out)
    assert (stored.scale.shape, stored.channel_scale.shape) == ((6, 3), (6, 5))
    again = trained(out)
    assert ([line["round"] for line in again.history], meter.calls) == ([0, 1], 0)
    assert again.weights.digest() == stored.digest()


@pytest.mark.parametrize(
    ("run", "sigmas"), [(beyond_five_sigma, 5), (repeated_thrice, math.sqrt(3) / 0.35)]
)
def test_a_killed_run_of_release_0_2_goes_on_to_the_exact_answer(
    run, sigmas, tmp_path, monkeypatch
):
    """False-alarm rate 1e-4 each."""
    out, meter = copied_from_0_2(tmp_path) / f"{run.__name__}.jsonl", Meter(monkeypatch)
    (stored,) = read_runs(out).values()
    assert_agrees(run(out), scipy.stats.norm.logsf(sigmas), resolves=0.18)
    assert "plan" in set(stored) - meter.saved
    assert len(read_runs(out)) == 1


# What release 0.3 added to format 1: `smc`, comparisons and logical error rates. Each was stored
# once when it had finished, and once when it was killed. A run gives its value and its error.
def descended(out):
    code = coding.Code([[1, 1, 0], [0, 1, 1]])
    options = {"sigma": 0.35, "iterations": 3, "rel_error": 0.04}
    fer = coding.error_rate(0, code, method="smc", out=out, **options).fer
    return fer.value, fer.rel_error


def compared(out):
    """After one iteration, the bits at the ends have heard from only one other."""
    code = coding.Code([[1, 1, 0], [0, 1, 1]])
    options = {"sigma": 0.7, "iterations": 3, "rel_error": 0.02, "versus": {"iterations": 1}}
    found = coding.compare(0, code, info_bits=1, out=out, **options)
    return found.ratio, found.ratio_rel_error


def in_a_circuit(out):
    """A repetition code of length 3, which fails with any two faults."""
    faults = "error(1e-4) D0 L0\nerror(1e-4) D0 D1\nerror(1e-4) D1"
    model = pytest.importorskip("stim").DetectorErrorModel(faults)
    rate = rarejax.quantum.logical_error_rate(0, model, "pymatching", 0.04, out=out)
    return rate.value, rate.rel_error


OF_0_3 = {
    descended: scipy.stats.norm.sf(3**0.5 / 0.35),
    compared: scipy.stats.norm.sf(2**0.5 / 0.7) / scipy.stats.norm.sf(3**0.5 / 0.7),
    in_a_circuit: 3e-8,
}


@pytest.mark.parametrize("state", ["finished", "killed"])
@pytest.mark.parametrize("run", OF_0_3)
def test_a_run_of_release_0_3_goes_on_to_the_exact_answer(run, state, tmp_path, monkeypatch):
    """False-alarm rate 1e-4 each."""
    out = shutil.copy(FORMAT_1.parent / "written_0.3" / f"{run.__name__}_{state}.jsonl", tmp_path)
    meter, ((name, stored), *_) = Meter(monkeypatch), read_runs(out).items()
    value, error = run(out)
    assert abs(math.log(value / OF_0_3[run])) < 4.2 * error + 1e-3 < 0.18
    assert (meter.calls > 0) == (state == "killed")
    assert read_runs(out)[name]["spent"]["calls"] == stored["spent"]["calls"] + meter.calls
