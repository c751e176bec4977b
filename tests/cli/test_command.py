import csv
import json
import subprocess
import sys

import pytest

from rarejax import coding
from rarejax.cli import main

FIELDS = """ebn0_db sigma method fer fer_rel_error fer_interval ber ber_rel_error frames
decoder_iterations seconds status warnings decoder iterations llr_clip early_stop seed"""
SWEEP = ["--ebn0", "-1:1:1", "3", "--method", "direct", "--iterations", "5"]


def run(capsys, *words):
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


def test_info(capsys):
    _, out, _ = run(capsys, "info", "tanner:155", "--json")
    facts = json.loads(out)
    assert [facts[name] for name in ("n", "m", "rank", "k", "edges", "girth")] == [
        155,
        93,
        91,
        64,
        465,
        8,
    ]
    assert "3 (x155)" in run(capsys, "info", "tanner:155")[1]


def test_a_sweep_as_json_and_as_a_table(capsys):
    status, out, _ = run(capsys, "error-rate", "hamming:7", *SWEEP, "--json")
    lines = [json.loads(line) for line in out.splitlines()]
    assert (status, [line["ebn0_db"] for line in lines]) == (0, [-1, 0, 1, 3])
    assert set(FIELDS.split()) <= set(lines[0])
    assert lines[1]["sigma"] == pytest.approx((7 / 8) ** 0.5)
    assert f"{lines[3]['fer']:.3e}" in run(capsys, "error-rate", "hamming:7", *SWEEP)[1]


def test_two_devices_count_what_one_does(capsys):
    words = ["error-rate", "hamming:7", *SWEEP, "--rel-error", "0", "--max-frames", "1e5", "--json"]
    program = "import jax, rarejax.cli as c; jax.config.update('jax_num_cpu_devices', 2); c.main()"
    sharded = subprocess.run(
        [sys.executable, "-c", program, *words], capture_output=True, text=True, check=True
    )

    def counts(text):
        return [
            (line["fer"], line["decoder_iterations"]) for line in map(json.loads, text.splitlines())
        ]

    assert counts(sharded.stdout) == counts(run(capsys, *words)[1])


def test_stored_results_export_and_plot_with_names_kept_as_text(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coding.write_alist(coding.load_code("hamming:7"), name := r"=$\bad$.alist")
    for seed in (0, 1):
        assert run(capsys, "error-rate", name, *SWEEP, "--seed", seed, "--out", "r.jsonl")[0] == 0
    assert run(capsys, "results", "r.jsonl", "--csv", "r.csv")[0] == 0
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [(row["code"], row["runs"]) for row in rows] == [("'" + name, "2")] * 4
    (tmp_path / "peer.txt").write_text(
        "# Eb/N0 || FRA | FE | BER | FER\n 1.00 || 900 | 90 | 1e-2 | 1e-1\n"
    )
    assert run(capsys, "plot", "r.jsonl", "peer.txt", "--out", "c.png")[0] == 0
    assert (tmp_path / "c.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.hasty
def test_compare_takes_what_differs_and_lists_what_it_stored(capsys, tmp_path):
    first = ["compare", "hamming:7", "--ebn0", 1, "--method", "direct", "--out", tmp_path / "r"]
    first += ["--decoder", "min-sum", "--scale", 0.5, "--iterations", 5, "--json", "--versus"]
    paired, apart = (
        json.loads(run(capsys, *first, versus)[1])
        for versus in ("--without scale", "--decoder sum-product --puncture 0")
    )
    assert (paired["paired"], paired["first"]["scale"], paired["second"]["scale"]) == (True, 0.5, 1)
    assert paired["ratio"] == pytest.approx(paired["second"]["fer"] / paired["first"]["fer"])
    assert (apart["unpaired_reason"], apart["second"]["iterations"]) == ("the codes differ", 5)
    words = ["results", tmp_path / "r", "--kind", "comparison", "--csv", tmp_path / "r.csv"]
    assert f"{paired['ratio']:#.4g}" in run(capsys, *words)[1]
    rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [row["second_decoder"] for row in rows] == ["min-sum", "sum-product"]


def test_patterns_lists_codewords(capsys):
    _, out, _ = run(capsys, "patterns", "hamming:7", "--codewords", "--json")
    lines = [json.loads(line) for line in out.splitlines()]
    assert [len(line["bits"]) for line in lines] == [3] * 7 + [4] * 7 + [7]
    assert not any(line["unsatisfied"] for line in lines)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("info nowhere.alist", "no such file"),
        ("error-rate hamming:7", "--ebn0"),
        ("error-rate hamming:7 --ebn0 5:1:1", "never lead"),
        ("error-rate hamming:7 --ebn0 nan", "neither a number"),
        ("error-rate hamming:7 --sigma -1", "noise level"),
        ("error-rate hamming:7 --sigma 1 --llr-clip 100", "at most 80"),
        ("error-rate hamming:7 --sigma 1 --max-frames 0", "positive"),
        ("error-rate hamming:7 --sigma 1 --seed -1", "seed"),
        ("error-rate hamming:7 --sigma 1 --method lis --eta 0.5", "rise from above 0 to 1"),
        ("error-rate hamming:7 --sigma 1 --out nowhere/r", "folder that exists"),
        ("error-rate tanner:155 --sigma 1 --decoder map", "trellis"),
        ("error-rate hamming:7 --sigma 1 --processes 2", "--coordinator"),
        (
            "error-rate hamming:7 --sigma 1 --processes 2 --process-id 1 --coordinator 7",
            "HOST:PORT",
        ),
        ("error-rate hamming:7 --sigma 1 --outer-t 7", "from 0 to 6"),
        ("error-rate hamming:7 --target-fer 2", "under 1"),
        ("error-rate hamming:7 --target-fer 1e-3 --ebn0 3", "not allowed with"),
        ("error-rate hamming:7 --sigma 1 --iterations 0,5", "from 1 up"),
        ("error-rate hamming:7 --sigma 1 --iterations 2,5 --decoder map", "iterations varies"),
        ("patterns hamming:7 --iterations 2,5", "one iteration limit"),
        ("patterns hamming:7 --circulants", "not made of circulants"),
        ("train hamming:7 --sigma 1 --out w --iterations 2,5", "one iteration limit"),
        ("compare hamming:7 --sigma 1 --versus --iterations=2,5", "one iteration limit"),
        ("compare hamming:7 --sigma 1 --versus --seed=1", "in --versus"),
        ("compare hamming:7 --sigma 1 --versus --without=x", "names no flag"),
        ("compare hamming:7 --sigma 1 --versus --sigma=1:2:1", "as many"),
        ("plot nowhere.json", "No such file"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(capsys, words, cause):
    status, out, error = run(capsys, *words.split())
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_help_does_not_load_jax():
    program = (
        "import sys, rarejax.cli as c; c.parser().format_help(); sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
