"""Pictures of what fails show the numbers that they were given."""

import dataclasses
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from rarejax import coding, plots
from rarejax.cli import main

REPETITION = coding.Code([[1, 1, 0], [0, 1, 1]])


def marks(ax):
    return {dots.get_label(): len(dots.get_offsets()) for dots in ax.collections}


def test_a_set_is_drawn_with_its_satisfied_and_unsatisfied_checks():
    ax = plots.trapping_set(REPETITION, [0, 1])
    assert marks(ax) == {"bit": 2, "satisfied check": 1, "unsatisfied check": 1}
    assert (ax.get_title(), len(ax.lines)) == ("(2,1) set", 3)
    assert marks(plots.trapping_set(REPETITION, [0, 2]))["unsatisfied check"] == 2  # In two pieces.
    with pytest.raises(ValueError, match="from 0 to 2"):
        plots.trapping_set(REPETITION, [3])


def test_the_history_of_a_frame_counts_its_wrong_bits():
    decoder = coding.BeliefPropagation(REPETITION, iterations=3)
    ax = plots.failure_history(decoder, np.array([-5.0, 1.0, 2.0]))
    (counts,) = (other.lines[0] for other in ax.figure.axes if other.lines)
    assert counts.get_ydata().tolist() == [1, 2, 3]
    np.testing.assert_allclose(ax.images[0].get_array()[0], [-5, -4, -2], rtol=1e-4)


def test_the_shares_of_classes_stack_along_a_curve():
    *_, floor, _ = coding.load_results(Path(__file__).parent / "stored" / "format_1.jsonl")

    def point(level, share):
        classes = [{"a": 4, "b": 2, "share": share}, {"a": 5, "b": 1, "share": 0.9 - share}]
        settings = {**floor.settings, "ebn0_db": level}
        explanation = {"classes": classes, "remainder_share": 0.1}
        return dataclasses.replace(floor, settings=settings, explanation=explanation)

    ax = plots.class_shares([point(5, 0.2), point(6, 0.8)])
    heights = {bars.get_label(): [bar.get_height() for bar in bars] for bars in ax.containers}
    assert heights["(4,2)"] == pytest.approx([0.2, 0.8])
    assert np.sum(list(heights.values()), axis=0) == pytest.approx([1, 1])


def test_a_rate_in_a_name_is_not_taken_for_a_folder():
    result, *_ = coding.load_results(Path(__file__).parent / "stored" / "format_1.jsonl")
    lines = [{**result.to_dict(), "code": name} for name in ("wifi:648:5/6", "codes/a.alist")]
    labels = plots.error_rates(lines).get_legend_handles_labels()[1]
    assert labels == ["wifi:648:5/6, sum-product", "a.alist, sum-product"]


def test_the_command_draws_patterns(tmp_path, capsys):
    assert main(["patterns", "hamming:7", "--codewords", "--plot", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert main(["patterns", "hamming:7", "--plot", str(tmp_path / "a.doc")]) == 2
    assert "end its name in .png" in capsys.readouterr().err


def test_stages_are_drawn_without_the_move_that_the_last_level_lacks():
    def drawn(last_acceptance):
        rows = [
            {"eta": eta, "ratio": 0.3, "acceptance": acceptance, "not_nested": 0.1}
            for eta, acceptance in ((0.0, 1.0), (0.5, 0.4), (1.0, last_acceptance))
        ]
        ax = plots.stages(SimpleNamespace(details=SimpleNamespace(table=lambda: rows)))
        return {line.get_label(): line.get_xydata().tolist() for line in ax.lines}

    assert drawn(0.2)["acceptance"] == [[0.5, 0.4], [1.0, 0.2]]
    assert drawn(0.0) == {
        "ratio": [[0.5, 0.3], [1.0, 0.3]],
        "acceptance": [[0.5, 0.4]],
        "not nested": [[0.5, 0.1], [1.0, 0.1]],
    }
