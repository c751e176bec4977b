"""Whole runs on the accelerator path, at an accelerator's batch sizes, forced on a CPU."""

import dataclasses
import functools
import math

import jax
import pytest

from rarejax import coding
from rarejax.runner import devices
from tests.accelerator import assert_lowers, forced
from tests.stats import assert_agrees

FLOOR = {"ebn0_db": 10, "iterations": 2, "llr_clip": 80, "rel_error": 0.03}
WORDS = {"patterns": [[0, 1], [0, 2], [1, 2]], "search": False}  # The graph search needs no device.


def count():
    """Frames take from 1 to 5 iterations."""
    options = {"method": "direct", "rel_error": 0, "max_frames": 150_000}
    return coding.error_rate(0, "hamming:7", sigma=0.7, iterations=5, **options)


@pytest.fixture(scope="module")
def runs():
    """The results of `direct`, `auto` and `smc`, and each program that they ran."""
    programs, compiled, settings = {}, devices._compiled, coding.PatternFinder.settings

    def recording(caller, static, shapes):
        def run(*args):
            function = devices.rejoin(static[0], jax.tree.unflatten(static[1], args[0]))
            name = getattr(function, "func", function).__name__
            programs[name] = functools.partial(caller, static), args
            return compiled(caller, static, shapes)(*args)

        return run

    with forced() as patch:
        patch.setattr(devices, "_compiled", recording)
        # This path weighs a mixture's padding too, which would take a CPU minutes.
        patch.setattr(
            coding.PatternFinder, "settings", lambda f: dataclasses.replace(settings(f), capacity=8)
        )
        floors = (coding.error_rate(0, "spc:3", **FLOOR, **x) for x in (WORDS, {"method": "smc"}))
        results = count(), *floors
        for program, args in programs.values():
            assert_lowers(program, *args)
    return *results, programs


def test_direct_counts_the_same_frames_as_on_the_cpu_path(runs):
    ours, theirs = runs[0], count()
    assert ours.fer.survivors == theirs.fer.survivors > 1000
    assert ours.fer.work == theirs.fer.work
    assert ours.ber.value == pytest.approx(theirs.ber.value, rel=1e-4)


@pytest.mark.parametrize(("run", "method"), [(1, "mixture+splitting"), (2, "smc")])
def test_auto_and_smc_give_the_exact_rate(runs, run, method):
    """False-alarm rate 1e-4. On one check the decoder is bitwise MAP, whose rate is an integral."""
    assert_agrees(runs[run].ber, math.log(2.4123e-7), resolves=0.15)
    assert (runs[run].status, runs[run].method) == ("ok", method)


def test_the_programs_that_were_lowered_are_those_of_every_step_at_full_size(runs):
    names = " ".join(programs := runs[3])
    for step in ("chunk", "examine", "sample", "log_weights", "propose", "accept", "children"):
        assert step in names
    assert {"_step", "_tested", "_finish"} <= set(programs)
    assert len(programs["_examine"][1][1]) >= 2**14
