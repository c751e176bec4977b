"""`logical-rate`, and `results` and `plot` on what it stores."""

import csv
import json
import shutil
from pathlib import Path

import pytest
import sinter

from rarejax import plots, quantum
from rarejax.cli import main
from rarejax.plots.logical import read_logical_rates
from tests.quantum.models import chain

pytestmark = pytest.mark.usefixtures("in_this_process")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for d in (3, 5):
        Path(f"d={d},r=4.dem").write_text(chain([0.02] * d))

    def lines(command):
        assert main([*command.split(), "--json"]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return lines


def test_a_run_resumes_goes_on_and_pools(run, capsys):
    Path("d=5,r=4.dem").write_text(
        chain([0.01] * 5) + "error(0.5) D4"
    )  # The coin rules out a count.
    command = "logical-rate d=5,r=4.dem --rounds r --out a.jsonl"
    (whole,) = run(command)
    assert whole["rate_per_round"] == pytest.approx(whole["rate"] / 4, rel=1e-3)
    rows = Path("a.jsonl").read_text().splitlines(keepends=True)
    killed = next(i for i, row in enumerate(rows) if '"levels"' in row)
    Path("a.jsonl").write_text("".join(rows[: killed + 1]) + rows[killed + 1][:50])
    for _ in range(2):  # From the pilot, and then from the end.
        assert run(command)[0] | {"seconds": 0} == whole | {"seconds": 0}
    (finer,), (other,) = (
        run(f"{command} --rel-error {whole['rel_error'] * 0.8}"),
        run(f"{command} --seed 1"),
    )
    (pooled,) = run("results a.jsonl --csv a.csv")
    assert pooled["rel_error"] < finer["rel_error"] < whole["rel_error"]
    assert (pooled["runs"], pooled["calls"]) == (2, finer["calls"] + other["calls"])
    (row,) = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert (float(row["low"]), "errors" in row) == (pooled["interval"][0], False)
    assert main(["results", "a.jsonl"]) == 0
    assert "3 of the faults; the graphlike distance is 5" in capsys.readouterr().out


def test_several_files_make_one_plot_with_counts_laid_over_it(run):
    for seed in (0, 1):
        run(f"logical-rate d=3,r=4.dem d=5,r=4.dem --postselect all --out a --seed {seed}")
    counts = [
        sinter.TaskStats(f"{d}", "none", {"d": d}, shots=10**6, errors=errors, discards=200_000)
        for d, errors in ((3, 8), (5, 0))
    ]
    Path("s.csv").write_text("\n".join([sinter.CSV_HEADER, *(x.to_csv_line() for x in counts)]))
    ax = plots.logical_rates(read_logical_rates(["a", "s.csv"]))
    assert ax.get_legend_handles_labels()[1] == ["none", "none, counted"]
    assert ax.lines[0].get_xdata().tolist() == [3, 5]
    assert ax.lines[0].get_ydata() == pytest.approx([49.0**-3, 49.0**-5], rel=0.02)
    assert ax.containers[0].lines[0].get_ydata().tolist() == [1e-5]
    assert main(["plot", "a", "s.csv", "--out", "a.svg"]) == 0
    assert main(["plot", "a", "s.csv", "--x", "p"]) == 2  # The counts do not say their noise.
    shutil.copy(Path(__file__).parents[1] / "stored" / "format_1.jsonl", "classical")
    assert (
        main(["plot", "a", "classical"]) == main(["results", "a", "classical", "--csv", "b"]) == 2
    )
    assert len(quantum.pool_results(quantum.load_results("a", "classical"))) == 2
