"""Files in tests/stored were written by earlier versions. They must never be written again."""

import shutil
from pathlib import Path

import pytest

from rarejax import coding

FORMAT_1 = Path(__file__).parent / "stored" / "format_1.jsonl"
RUNS = {"direct": 0.7, "lis": 0.4, "splitting": 0.45, "mixture": 0.2, "auto": 0.15, "sphere": 0.55}


def test_format_1_opens_whole():
    results = coding.load_results(FORMAT_1)
    assert [result.settings["requested_method"] for result in results] == list(RUNS)
    assert all(result.fer.rel_error <= 0.1 and result.ber.value > 0 for result in results)
    assert results[1].to_dict()["stages"][-1]["eta"] == 1
    assert results[4].to_dict()["classes"][0]["a"] == 1  # The clip lets one bit fail.


@pytest.mark.parametrize("number", range(len(RUNS)))
def test_format_1_resumes_with_no_new_work(number, tmp_path):
    stored, (method, sigma) = coding.load_results(FORMAT_1)[number], list(RUNS.items())[number]
    code, out = coding.Code([[1, 1, 0], [0, 1, 1]]), shutil.copy(FORMAT_1, tmp_path)
    again = coding.error_rate(0, code, sigma=sigma, method=method, iterations=3, out=out)
    assert (again.fer.log_value, again.fer.calls) == (stored.fer.log_value, stored.fer.calls)
    assert len(coding.load_results(out)) == len(RUNS)
