"""Batches fit the device's memory, and are halved if they did not."""

import math
import shutil
from pathlib import Path

import jax
import pytest
import scipy.stats

from rarejax import coding
from rarejax.coding.problem import Problem
from rarejax.runner import devices, hosts, memory
from rarejax.runner.encoding import decode
from rarejax.runner.journal import read_runs
from tests.stats import assert_agrees
from tests.work import Meter

pytestmark = pytest.mark.hasty

REPETITION = coding.Code([[1, 1, 0], [0, 1, 1]])


def full():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")


def fail(monkeypatch, when, times=1):
    """Memory runs out while the host waits for the first batches at which `when()` holds."""
    collect, failures = devices._Threads.collect, [full() for _ in range(times)]

    def failing(team, value):
        if failures and when():
            raise failures.pop()
        return collect(team, value)

    monkeypatch.setattr(devices._Threads, "collect", failing)
    return failures


def test_an_accelerators_batches_follow_its_memory_and_not_the_cpus_limits(monkeypatch):
    code = coding.load_code("tanner:155")
    event = coding.DecodingFailure(code, coding.BeliefPropagation(code), coding.AWGN(0.7))
    problem = Problem(code, event)
    assert (problem.shared_batch, problem.frames_for(1e12, 1, 256)) == (256, 256)
    monkeypatch.setenv("RAREJAX_FORCE_ACCELERATOR_PATH", "1")
    assert problem.frames_for(1e12, 1, 256) == 8192
    sizes = []
    for gigabytes in ("0.25", "1"):
        monkeypatch.setenv("RAREJAX_DEVICE_MEMORY_GB", gigabytes)
        sizes.append(problem.frames_for(1e12, 1, 2**15))
    assert sizes[1] == 4 * sizes[0]
    monkeypatch.setenv("RAREJAX_DEVICE_MEMORY_GB", "plenty")
    with pytest.raises(ValueError, match="RAREJAX_DEVICE_MEMORY_GB is 'plenty'"):
        problem.frames_for(1e12, 1, 256)


def test_a_count_goes_on_from_its_checkpoint_to_the_same_figures(monkeypatch, caplog):
    options = {"sigma": 0.6, "method": "direct", "rel_error": 0, "max_frames": 200_000}
    whole = coding.error_rate(0, REPETITION, iterations=3, **options).fer
    meter = Meter(monkeypatch)
    failures = fail(monkeypatch, lambda: meter.calls > 0)
    broken = coding.error_rate(0, REPETITION, iterations=3, **options).fer
    assert not failures
    assert "half the size" in caplog.text
    assert (broken.survivors, broken.calls, meter.calls) == (whole.survivors, 200_000, 200_000)


def test_lis_drops_its_unfinished_runs_and_keeps_the_exact_answer(tmp_path, monkeypatch):
    """False-alarm rate 1e-4. The stored run was killed inside a batch of 128."""
    out = shutil.copy(Path(__file__).parents[1] / "stored/killed_1/lis.jsonl", tmp_path)
    failures = fail(monkeypatch, lambda: True, times=2)
    fer = coding.error_rate(0, REPETITION, sigma=0.4, iterations=3, method="lis", out=out).fer
    (stored,) = read_runs(out).values()
    assert (failures, decode(stored["ladder"])[1]) == ([], 64)
    assert_agrees(fer, scipy.stats.norm.logsf(math.sqrt(3) / 0.4), resolves=0.4)


def test_halving_lasts_for_a_sweep_and_has_an_end(monkeypatch):
    tried = []

    def fitting(most):
        tried.append(memory.halved(1024))
        if tried[-1] > most:
            raise full()

    backoff = memory.Backoff()
    backoff.run(fitting, 300)
    backoff.run(fitting, 300)
    assert (tried, memory.halved(1024)) == ([1024, 512, 256, 256], 1024)
    with pytest.raises(ValueError, match="ran out of memory"):
        backoff.run(fitting, 0)
    with pytest.raises(ValueError, match="invalid literal"):
        backoff.run(int, "another error")
    monkeypatch.setattr(hosts, "several", lambda: True)
    with pytest.raises(ValueError, match="ran out of memory"):
        memory.Backoff().run(fitting, 600)
