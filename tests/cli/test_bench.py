import json

import pytest

from rarejax.cli import main
from rarejax.cli.commands import bench


def test_the_decoder_passes_and_a_rate_that_is_off_does_not(capsys, monkeypatch):
    """False-alarm rate 1e-4."""
    assert main(["bench", "--seconds", "0.01", "--json"]) == 0
    line = json.loads(capsys.readouterr().out)
    assert line["passed"] is True
    assert line["info_bits_per_second"] / line["frames_per_second"] == pytest.approx(64)

    known = bench._REFERENCES["tanner:155"]
    monkeypatch.setitem(bench._REFERENCES, "tanner:155", known._replace(fer=known.fer * 1.15))
    assert main(["bench", "--seconds", "0.01"]) == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize("words", ["--seconds 0", "--seconds inf", "my.alist", "--seed -1"])
def test_bad_input_is_refused(words, capsys):
    assert main(["bench", *words.split()]) == 2
    assert capsys.readouterr().err.count("\n") == 1
