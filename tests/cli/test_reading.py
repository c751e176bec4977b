"""The commands that show and convert matrices and results."""

import dataclasses
import io
import json
import math
import sys
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from rarejax import coding, plots
from rarejax.cli import main, tables
from rarejax.core.estimate import Estimate
from tests.cli.test_command import run

STORED = Path(__file__).parents[1] / "stored"


def test_info_says_how_it_read_and_draws(capsys, tmp_path):
    (path := tmp_path / "h.csv").write_text("Checks\n,0,1,2\n0,1,1,0\n1,0,1,1\n")
    _, out, _ = run(capsys, "info", path, "--json", "--plot", tmp_path / "h.png", "--puncture", 0)
    facts = json.loads(out)
    assert (facts["format"], facts["orientation"]) == ("dense text", "rows are checks")
    assert facts["skipped"] == [
        "line 1, 'Checks'",
        "line 2, which numbers the columns",
        "the number of each row",
    ]
    assert (tmp_path / "h.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("format", ["alist", "qc", "mtx"])
def test_convert_keeps_the_matrix_and_names_what_is_lost(capsys, tmp_path, format):
    path, code = tmp_path / f"h.{format}", coding.load_code("wifi:1944:5/6")
    status, _, error = run(capsys, "convert", code.name, "--out", path, "--puncture", "0:1052")
    assert (status, "punctured bits" in error) == (0, format != "qc")
    expected = code.without(range(1053) if format == "qc" else ())
    assert coding.load_code(path).digest == expected.digest


def test_convert_refuses_what_it_cannot_write(capsys, tmp_path):
    for name, cause in (("h.qc", "single shifted identities"), ("h.doc", "--format")):
        status, _, error = run(capsys, "convert", "hamming:7", "--out", tmp_path / name)
        assert (status, cause in error, list(tmp_path.iterdir())) == (2, True, [])


def test_any_name_prints_on_any_console(tmp_path, monkeypatch):
    (path := tmp_path / "Prüf矩阵.txt").write_text("1 1 0\n0 1 1\n")
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["info", str(path)]) == 0
    console.seek(0)
    assert r"Pr\xfcf\u77e9\u9635.txt" in console.read()


def test_aff3ct_curves_on_other_scales(capsys, tmp_path):
    for scale, expected in (("Es/N0", 0), ("ROP", 2)):
        (path := tmp_path / "peer.txt").write_text(
            f"# {scale} || FRA | FE | BER | FER\n 1.00 || 900 | 90 | 1e-2 | 1e-1\n"
        )
        status, _, error = run(capsys, "plot", path, "--out", tmp_path / "c.svg")
        assert (status, "given as 'ROP'" in error) == (expected, expected == 2)


def test_a_rate_below_the_range_of_a_float_keeps_its_interval():
    stored = coding.load_results(STORED / "format_1.jsonl")[0]
    tiny = Estimate.from_error(math.log(2) - 400 * math.log(10), 0.1, 10_000)
    line = dataclasses.replace(stored, fer=tiny, ber=tiny).to_dict()
    reach = 1.96 * 0.1 / math.log(10)
    ends = [math.log10(2) - 400 + side * reach for side in (-1, 1)]
    assert line["log10_fer_interval"] == pytest.approx(ends, abs=1e-3)
    row = tables.rate_row({**line, "expected_seconds": 3 * 3600})
    assert all(text in row for text in ("2.000e-400", "1.64e-400 to 2.43e-400", "about 3 hours"))
    drawn = plots.error_rates([line], Figure().subplots()).lines[0].get_ydata()
    assert drawn == pytest.approx([line["log10_fer"]])
    assert "check clip 7" in tables.rate_heading({**line, "check_clip": 7})
