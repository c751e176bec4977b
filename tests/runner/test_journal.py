import math

import numpy as np
import pytest

from rarejax import Estimate
from rarejax.runner.journal import Journal, ResultsFile, read_runs


def write(path, values, identity="a"):
    file = ResultsFile(path)
    journal = Journal(file, {"name": identity})
    for value in values:
        journal.record(state=value)
        journal.flush()
    file.close()


def recall(path, identity="a"):
    file = ResultsFile(path)
    file.close()
    return Journal(file, {"name": identity}).recall("state")


def test_values_come_back_exactly(tmp_path):
    estimate = Estimate.from_replicas(np.log([0.1, 0.7, 3.0]), calls=2**70)
    write(tmp_path / "r", [(estimate, [-math.inf, np.arange(3, dtype=np.uint8)])])
    back, (infinity, array) = recall(tmp_path / "r")
    assert (back.log_value, back.rel_error, back.calls) == (
        estimate.log_value,
        estimate.rel_error,
        2**70,
    )
    assert (infinity, array.dtype, array.tolist()) == (-math.inf, np.uint8, [0, 1, 2])
    assert recall(tmp_path / "r", "other settings") is None


def test_a_file_cut_anywhere_loses_only_its_last_line(tmp_path):
    path = tmp_path / "r"
    write(path, [1, 2, 3])
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        assert recall(path) == (max(whole[: length + 1].count(b"\n") - 1, 0) or None)
    write(path, [4])
    assert recall(path) == 4


def test_old_checkpoints_are_dropped_and_other_runs_kept(tmp_path):
    path, big = tmp_path / "r", np.random.default_rng(0).random(10_000)
    write(path, ["kept"], "b")
    write(path, [big + i for i in range(60)])
    assert path.stat().st_size < 2_000_000
    assert (recall(path, "b"), recall(path)[0]) == ("kept", big[0] + 59)


def test_a_full_disk_leaves_the_last_state(tmp_path):
    resource = pytest.importorskip("resource")
    path, limits = tmp_path / "r", resource.getrlimit(resource.RLIMIT_FSIZE)
    write(path, [1])
    file = ResultsFile(path)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 20, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            Journal(file, {"name": "a"}).record(state=list(range(100)))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        file.close()
    assert recall(path) == 1


def test_a_second_writer_is_refused(tmp_path):
    first = ResultsFile(tmp_path / "r")
    with pytest.raises(ValueError, match="Another run is writing"):
        ResultsFile(tmp_path / "r")
    first.close()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("my notes", "not a rarejax results file"),
        ('{"format":"rarejax-results","format_version":99}\n', "upgrade rarejax"),
        ('{"format":"rarejax-results","format_version":1}\nxx\n{}\n', "line 2 is damaged"),
    ],
)
def test_other_files_are_left_alone(tmp_path, text, cause):
    (path := tmp_path / "r").write_text(text)
    for opener in (ResultsFile, read_runs):
        with pytest.raises(ValueError, match=cause):
            opener(path)
    assert path.read_text() == text
