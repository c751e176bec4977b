import json
import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "experiments"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "__main__" in path.read_text("utf-8")]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_a_quick_run_writes_a_table_or_a_plot(script, tmp_path, monkeypatch):
    if script.stem == "scaling" and sys.platform != "linux":
        pytest.skip("it pins processes to cores as Linux does")
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(
        sys, "argv", [script.name, "--quick", "--seed", "1", "--out", str(tmp_path)]
    )
    runpy.run_path(str(script), run_name="__main__")
    reports = [json.loads(path.read_text()) for path in tmp_path.glob("*.json")]
    assert reports or any(tmp_path.glob("*.png"))
    assert all(report["rows"] and report["format_version"] == 1 for report in reports)
