"""Results of several kinds in one file."""

import csv
import json
import math
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from rarejax import coding
from rarejax.core.estimate import Estimate
from rarejax.runner import results
from rarejax.runner.journal import Journal
from tests.cli.test_command import run

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format_1.jsonl"


class Outage(NamedTuple):
    method: str
    settings: dict[str, Any]
    rate: Estimate


def store_outages(path, *runs):
    with results.opened(path) as file:
        for number, (load, key, rate, work) in enumerate(runs):
            estimate = Estimate.from_error(math.log(rate), 0.1, 1000).replace(work=work)
            journal = Journal(file, {"number": number})
            outage = Outage("direct", {"load": load, "key": key}, estimate)
            results.store(journal, "outage", outage._asdict())


def test_another_kind_is_stored_pooled_and_exported(tmp_path):
    path = shutil.copy(FORMAT_1, tmp_path)
    store_outages(path, ("=1", 0, 0.9, 1), ("=1", 0, 0.1, 30), ("=1", 1, 0.5, 10), (2, 0, 0.3, 1))
    assert results.kinds_in([path]) == [results.ERROR_RATE, "outage"]

    def join(runs):
        rate = results.pooled_estimate((run.rate for run in runs), by_work=True)
        return Outage("direct", results.pooled_settings(runs), rate)

    loaded = [Outage(**fields) for fields in results.load([path], "outage")]
    pooled = results.pool(loaded, lambda run: run.rate.work, join)
    lines = [{**run.settings, **results.probability_fields(run.rate, "rate")} for run in pooled]
    assert [line["rate"] for line in lines] == pytest.approx([0.2, 0.3], rel=1e-5)
    results.write_rows(lines, tmp_path / "r.csv", omit=["key"])
    first, second = csv.DictReader((tmp_path / "r.csv").read_text().splitlines())
    assert (first["load"], first["runs"], second["runs"], "key" in first) == ("'=1", "2", "", False)
    assert float(second["high"]) == pytest.approx(0.3 * math.exp(0.196), rel=1e-3)
    assert float(second["log10_high"]) == pytest.approx(math.log10(float(second["high"])))


def test_error_rates_are_read_past_a_kind_of_a_later_version(tmp_path, capsys):
    later = json.dumps({"run": "0", "kind": "later", "result": {"$kind": "Unknown"}}) + "\n"
    (mixed := tmp_path / "mixed").write_text(FORMAT_1.read_text() + later)
    (alone := tmp_path / "alone").write_text(FORMAT_1.read_text().splitlines(True)[0] + later)
    assert len(coding.load_results(mixed)) == len(coding.load_results(FORMAT_1)) == 6
    status, out, error = run(capsys, "results", mixed, "--json")
    assert (status, len(out.splitlines()), "'later'" in error) == (0, 6, True)
    for command in (["results"], ["plot", "--out", tmp_path / "c.png"]):
        status, _, error = run(capsys, *command, alone)
        assert (status, "'later'" in error) == (2, True)
