"""One seed always gives one answer, so only the work done shows that a run was resumed."""

import itertools

import pytest

from rarejax import coding
from tests.work import Killed, Meter

CODE = coding.Code([[1, 1, 0], [0, 1, 1]])


@pytest.mark.parametrize(
    ("method", "sigma"), [("direct", 0.55), ("lis", 0.5), ("auto", 0.35), ("smc", 0.6)]
)
def test_a_run_that_dies_again_and_again_ends_as_an_unbroken_one(
    method, sigma, tmp_path, monkeypatch
):
    options = {
        "sigma": sigma,
        "method": method,
        "rel_error": 0.02 if method == "smc" else 0.04,
        "iterations": 3,
    }
    whole, meter, lost = coding.error_rate(0, CODE, **options), Meter(monkeypatch), 0
    for life in itertools.count(1):
        meter.checkpoints_left, meter.unsaved = 2 ** (life - 1), 0
        try:
            resumed = coding.error_rate(0, CODE, **options, out=tmp_path / "r")
            break
        except Killed:
            lost += meter.unsaved
    assert life > 2
    assert meter.calls - lost == whole.fer.calls  # Nothing that was saved was done twice.
    assert {**resumed.to_dict(), "seconds": 0} == {**whole.to_dict(), "seconds": 0}
