"""Files in tests/stored were written by earlier versions. They must never be written again."""

import math
import shutil
from pathlib import Path

import pytest
import scipy.stats

from rarejax import coding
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
    "auto_symmetric": {"crossover": 2e-4, "rel_error": 0.004},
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
    if "sigma" in options:
        exact = scipy.stats.norm.sf(math.sqrt(3) / options["sigma"])
    else:
        exact = scipy.stats.binom.sf(1, 3, options["crossover"])
    assert_agrees(fer, math.log(exact), resolves=0.4 if name == "lis" else 0.25)
