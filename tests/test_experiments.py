"""Each experiment runs at a tiny size, and one of its results is checked.

Each agreement has a false-alarm rate of 1e-4.
"""

import json
import math
import runpy
import sys
from pathlib import Path

import pytest
from scipy.stats import norm

from rarejax import coding

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = [
    path.stem for path in sorted(FOLDER.glob("*.py")) if "__main__" in path.read_text("utf-8")
]


def agrees(value, error, exact, exact_error=0.0):
    return abs(math.log(value / exact)) < 4 * math.hypot(error, exact_error) < 0.6


def pairs(n, ebn0_db):
    """The union bound of a single parity check, which is within 3 % at these rates."""
    return math.comb(n, 2) * norm.sf(2**0.5 / coding.sigma_from_db(ebn0_db, 1 - 1 / n))


def agrees_with_a_count(value, error, code, **options):
    count = coding.error_rate(0, code, method="direct", rel_error=0.02, **options).fer
    return agrees(value, error, count.value, count.rel_error)


def as_counted(row):
    return abs(row["z"]) < 4 and row["error"] < 0.15


# For each script: one of its tables, and what the rows of that table must satisfy.
CHECKS = {
    "accelerator_path": (
        "accelerator_traffic",
        lambda x: round(x["round trips"] * x["batch"]) == 1e6,
    ),
    "auto_or_counting": (
        "auto_or_counting",
        lambda x: x["auto: ran"] == "direct" and agrees(x["auto: FER"], 0.1, 0.0125008),
    ),
    "block_codes_iterative": ("table_1", lambda x: x["information sets"].startswith("20 x")),
    "block_codes_map": ("figures_2_3", lambda x: agrees(x["BER"], x["error"], 2.7377e-16)),
    "channels": ("channels_diversity", lambda x: agrees(x["fer"], x["fer_rel_error"], 0.09383)),
    "composing": ("composing_weights", lambda x: x["ok and cover"] >= 1 and x["ok"] == 4),
    "decoder_speed": (
        "decoder_speed",
        lambda x: x["ldpc / ours"] == pytest.approx(x["ldpc ns"] / x["ours ns"]),
    ),
    "decoder_training": (
        "training_array_rounds",
        lambda _, x: x["kept"] and x["waterfall_ratio"] < 1.25,
    ),
    "design_choices": ("design_coverage", lambda x: abs(x["mean"] - 4.323) < 0.3),
    "evidence_suite": ("evidence_suite", lambda x: x["ok"] == 1 and x["RMSE of log"] < 0.02),
    "floor_methods": ("floor_methods", lambda x: abs(math.log(x["FER"] / pairs(8, 7))) < 0.4),
    "grid_capacity": (
        "grid_capacity",
        lambda x: abs(float(x["bits"]) - 0.608162) < 4 * x["error"] < 1e-3,
    ),
    "hard_cases": ("hard_cases", lambda x: x["ok"] == 1 and x["RMSE of the log"] < 0.18),
    "host_decoder_speed": (
        "host_decoder_speed",
        lambda x: 0 < x["decoder µs"] * x["frames"] <= 2e6 * x["seconds"],
    ),
    "information_rate": (
        "information_rate",
        lambda x: (
            x["H(Y)"] - x["bits"] == pytest.approx(2.0471, abs=1e-3) and 0.3 < x["bits"] < 0.36
        ),
    ),
    "logical_rates": ("logical_surface", lambda x: abs(x["gap"]) < 4 and x["lightest"] == 2),
    "mackay": (
        "mackay_walk",
        lambda *rows: all(abs(x["mean steps"] - x["exact"]) < 4.5 * x["error"] for x in rows),
    ),
    "many_codes": (
        "many_codes",
        lambda x: x["method"] == "mixture+splitting" and x["peak GB"] > 0.1,
    ),
    "mixture_tuning": (
        "mixture_tuning",
        lambda *rows: all(agrees(x["covered rate"], x["error"], pairs(4, 10), 0.03) for x in rows),
    ),
    "neal": (
        "neal",
        lambda _, x, *rest: agrees_with_a_count(
            x["FER"], x["error"], "spc:8", sigma=0.6, decoder="map"
        ),
    ),
    "normalizing_constants": (
        "normalizing_constants",
        lambda x: x["ok"] == 2 and x["relative RMSE"] < 0.06,
    ),
    "pass_or_fail": ("pass_or_fail", lambda x: x["status"] == "ok" and abs(x["errors off"]) < 4),
    "planted_weak_spots": (
        "planted_weak_spots",
        lambda x: x["bound"] == pytest.approx(norm.sf(6**0.5 / 0.7)) and not x["wrong"],
    ),
    "polar_and_bch": ("polar_and_bch", lambda _, x: agrees(x["FER"], x["error"], x["known"], 0.02)),
    "polar_speed": (
        "polar_speed",
        lambda x: (x["code"], x["list"]) == ("polar:8:4", 1) and x["frames/s"] > 0,
    ),
    "published_curves": ("published_curves", lambda *rows: all(map(as_counted, rows))),
    "ratio_estimators": (
        "ratio_estimators",
        lambda ais, lis: "invalid_path" in ais["status"] and abs(lis["mean / exact"] - 1) < 0.13,
    ),
    "reference_rates": ("reference_rates", as_counted),
    "reliability": ("reliability", lambda x: x["RMSE"] < 0.4 and x["calls"] <= 2000),
    "resuming": ("resuming", lambda x: x["same"] and x["kills"] == 1),
    "scaling": ("scaling_length", lambda x: (x["bits"], x["k"]) == (200, 100)),
    "sensitivity": (
        "sensitivity_coverage",
        lambda *rows: all(x["ok"] == 1 and x["furthest, in errors"] < 4.5 for x in rows),
    ),
    "sent_words": ("sent_words", lambda x: agrees(x["ours"], x["error"], x["reference"])),
    "smc_coverage": ("smc_coverage", lambda x: agrees(x["mean over exact"], x["stated"], 1)),
    "time_to_floor": (
        "time_to_floor",
        lambda x: agrees_with_a_count(
            x["ours: last rate"], 0.05, "spc:3", ebn0_db=0, decoder="map"
        ),
    ),
    "walks": ("walks_table", lambda x: abs(float(x["count / exact"].split()[0]) - 1) < 0.008),
    "waterfall_methods": (
        "waterfall_methods",
        lambda x: agrees_with_a_count(
            x["FER"], x["error"], "hamming:7", ebn0_db=1.3, iterations=20
        ),
    ),
    "withheld_class": ("withheld_class", as_counted),
}
# These run for longer than they compile.
BUSY = {"decoder_training", "host_decoder_speed", "many_codes", "smc_coverage", "withheld_class"}


@pytest.mark.parametrize(
    "name", [x if x in BUSY else pytest.param(x, marks=pytest.mark.hasty) for x in SCRIPTS]
)
def test_a_quick_run(name, tmp_path, monkeypatch):
    if name == "scaling" and sys.platform != "linux":
        pytest.skip("it pins processes to cores as Linux does")
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--seed", "1", "--out", str(tmp_path)])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    table, holds = CHECKS[name]
    report = json.loads((tmp_path / f"{table}.json").read_text())
    assert report["format_version"] == 1
    assert holds(*report["rows"]), report["rows"]
