"""A stored result is never the wrong one, is pooled only with its like, and is not lost."""

import csv
import json
import os
import shutil
import signal
from pathlib import Path

import pytest

from rarejax import coding
from rarejax.cli import main
from rarejax.coding.results.curves import read_curves
from rarejax.runner.budget import Budget
from rarejax.runner.results import write_rows

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format_1.jsonl"
THRICE = coding.Code([[1, 1, 0], [0, 1, 1]])
COUNTING = "error-rate spc:3 --sigma 1 0.9 --decoder map --method direct --rel-error 1e-4 --json"


def test_a_run_that_stopped_in_its_pilot_adds_nothing(tmp_path, monkeypatch):
    out = shutil.copy(FORMAT_1, tmp_path)
    (whole,) = (result for result in coding.load_results(out) if result.method == "splitting")
    monkeypatch.setattr(Budget, "show", lambda *_: os.kill(os.getpid(), signal.SIGINT))
    options = {"sigma": 0.45, "method": "splitting", "iterations": 3, "out": out}
    assert coding.error_rate(1, THRICE, **options).explanation["unfinished_pilot"]
    pooled = [r for r in coding.pool_results(coding.load_results(out)) if r.method == "splitting"]
    assert [result.fer.log_value for result in pooled] == [whole.fer.log_value]


@pytest.mark.parametrize(
    ("change", "groups"), [({}, 1), ({"search": False}, 2), ({"patterns": "0"}, 2)]
)
def test_runs_with_another_search_are_not_pooled(change, groups, tmp_path):
    header, *lines = FORMAT_1.read_text().splitlines()
    other = json.loads(mixture := lines[3])
    other["run"], other["result"]["settings"]["key"] = "other", [0, 1]
    other["identity"] |= change
    (path := tmp_path / "r").write_text("\n".join([header, mixture, json.dumps(other)]))
    assert len(coding.pool_results(coding.load_results(path))) == groups


@pytest.mark.parametrize(
    "touched",
    [
        lambda data: data.rstrip(),
        lambda data: b"\n" + data.replace(b"\n", b"\n\n"),
        lambda data: b"\xef\xbb\xbf" + data.replace(b"\n", b"\r\n").rstrip(),
    ],
    ids=["no last newline", "blank lines", "Windows"],
)
def test_a_file_that_an_editor_saved_reads_whole_and_takes_more(touched, tmp_path):
    (path := tmp_path / "r").write_bytes(touched(FORMAT_1.read_bytes()))
    assert read_curves([path]) == read_curves([FORMAT_1])
    coding.error_rate(0, "spc:3", sigma=1, decoder="map", method="direct", out=path)
    assert len(coding.load_results(path)) == len(coding.load_results(FORMAT_1)) + 1


def test_a_bad_field_is_named_with_its_line(tmp_path):
    lines = [json.dumps(result.to_dict()) for result in coding.load_results(FORMAT_1)]
    for text, number in ((FORMAT_1.read_text(), 3), ("\n" + "\n".join(lines), 3)):
        bad = text.replace('"sigma":0.4,', '"sigma":"?",').replace('"sigma": 0.4,', '"sigma": "?",')
        (path := tmp_path / "r").write_text(bad)
        with pytest.raises(ValueError, match=f"line {number}: the field `sigma` is '\\?'"):
            read_curves([path])


def test_a_published_row_that_lacks_its_speeds_is_read(tmp_path):
    text = "# Eb/N0 | FRA | FE | BER | FER || THR | LATENCY | ET/RT\n"
    (path := tmp_path / "r").write_text(text + "2 | 1000 | 10 | 1e-3 | 1e-2 || 0.5 | 00h01'00\n")
    assert [line["fer"] for line in read_curves([path])] == [0.01]
    path.write_text(text + "2 | 1000 | 10 | 1e-3 | 1")
    with pytest.raises(ValueError, match="line 2: cannot read"):
        read_curves([path])


def test_sigterm_shows_and_stores_what_was_gathered(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(Budget, "show", lambda *_: os.kill(os.getpid(), signal.SIGTERM))
    assert main([*COUNTING.split(), "--out", str(tmp_path / "r")]) == 130
    line, (stored,) = json.loads(capsys.readouterr().out), coding.load_results(tmp_path / "r")
    assert (line["status"], line["fer"]) == ("interrupted", stored.fer.value)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize("other", [b"", b"notes\n" * 10_000])
def test_a_file_that_is_replaced_under_a_run_is_left_alone(other, tmp_path, monkeypatch, capsys):
    path = tmp_path / "r"
    monkeypatch.setattr(Budget, "show", lambda *_: path.write_bytes(other))
    assert main([*COUNTING.split(), "--out", str(path)]) == 2
    out, error = capsys.readouterr()
    assert json.loads(out)["fer"] > 0
    assert "changed it during the run" in error
    assert path.read_bytes() == other


def test_training_keeps_another_runs_weights(tmp_path):
    coding.save_weights(out := tmp_path / "w.json", coding.Weights([0.5, 0.75]))
    before = out.read_bytes()
    with pytest.raises(ValueError, match="this run did not write"):
        coding.train(1, "tanner:155", ebn0_db=5, iterations=2, out=out)
    assert out.read_bytes() == before
    out.write_text(out.read_text().replace('"version": 1', '"version": "1"'))
    with pytest.raises(ValueError, match="no quotes"):
        coding.load_weights(out)


def test_no_part_of_a_cell_can_be_a_formula(tmp_path):
    write_rows([{"a": "x;=1+1", "b": "x\t@y", "c": "-x", "d": "x-y"}], tmp_path / "r.csv")
    with open(tmp_path / "r.csv") as file:
        assert list(csv.reader(file))[1] == ["x;'=1+1", "x\t'@y", "'-x", "x-y"]


@pytest.mark.parametrize(
    ("levels", "cause"), [("0:2:1e-8888888", "too many points"), ("1:1e12", "too large")]
)
def test_an_absurd_sweep_is_refused_for_its_cause(levels, cause, capsys):
    assert main(["error-rate", "spc:3", "--ebn0", levels]) == 2
    assert cause in capsys.readouterr().err
