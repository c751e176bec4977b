import dataclasses
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

from rarejax import coding
from rarejax.cli import main
from rarejax.coding.codes.lifting import lift
from rarejax.coding.decoding.receiver import Receiver
from rarejax.coding.problem import Problem
from rarejax.coding.training.descent import _step, fingerprint
from rarejax.coding.training.frames import Frames
from rarejax.coding.training.loss import frame_losses
from rarejax.coding.training.parameters import Parametrization, first_weights
from rarejax.coding.training.rounds import is_best
from rarejax.coding.training.survivors import Survivors
from rarejax.runner import Budget

# A scale this low cannot outvote a saturated channel value, which makes a high floor.
DECODER = {"bits": (4, 4), "step": 1.0, "scale": 0.375, "iterations": 6}
FLAGS = "--ebn0 6 --bits 4 4 --step 1 --scale 0.375 --iterations 6 --steps 24"


def test_the_command_lowers_a_floor_and_resumes_to_the_same_weights(tmp_path, capsys, monkeypatch):
    usual = coding.PatternFinder.settings
    monkeypatch.setattr(
        coding.PatternFinder,
        "settings",
        lambda finder: dataclasses.replace(usual(finder), tuning_draws=1024, capacity=256),
    )
    out, code = tmp_path / "weights.json", tmp_path / "code.txt"
    np.savetxt(code, lift(np.outer(range(3), range(5)), 5).toarray(), "%d")
    options = {"ebn0_db": 6, "steps": 24, "rel_error": None, **DECODER}

    def killed(line):
        raise SystemExit

    with pytest.raises(SystemExit):
        coding.train(0, code, rounds=1, out=out, on_round=killed, **options)
    start = coding.load_weights(out)
    assert np.all(start.scale == 0.375)
    more = ["--rounds", "1", "--rel-error", "0.3", "--json", "--out", str(out)]
    assert main(["train", str(code), *FLAGS.split(), *more]) == 0
    *rounds, before, after = map(json.loads, capsys.readouterr().out.splitlines())

    unbroken = coding.train(0, code, rounds=1, **options)
    assert rounds == unbroken.history
    assert after["weights"] == coding.load_weights(out).digest() == unbroken.weights.digest()
    assert unbroken.weights.scale.shape == (6, 3)
    assert unbroken.weights.channel_scale.shape == (6, 5)
    assert (before["stage"], before["scale"], after["stage"]) == ("before", 0.375, "after")
    assert after["fer_interval"][1] < before["fer_interval"][0] / 2
    assert rounds[1]["waterfall_fer"] < rounds[0]["waterfall_fer"]
    # `scale` rounds down and weights do not, so round 0 is not the decoder of `before`.
    decoder = {**DECODER, "decoder": "min-sum", "scale": 1, "weights": start}
    counted = coding.error_rate(1, code, ebn0_db=6, **decoder).fer.value
    assert counted / 2 < rounds[0]["rough_fer"] < 2 * counted


def test_chains_give_the_first_stages_failures_in_their_true_proportions():
    """A bit that is sent twice fails beyond √2 / σ. The false-alarm rate is 1e-4."""
    code = coding.Code([[1, 1]])
    decoder = coding.BeliefPropagation(code, "min-sum", iterations=1)
    first, whole = (
        Problem(code, coding.DecodingFailure(code, decoder, coding.AWGN(2**0.5 / edge)))
        for edge in (4.0, 4.2)
    )
    survivors = Survivors(Frames.of(np.full((1024, 2), -4.0), 1))
    for key in jax.random.split(jax.random.key(0), 12):
        survivors, failures = survivors.renewed(key, first, whole, Budget(1))
    depths = -survivors.frames.noise.astype(float).sum(axis=1) / 2**0.5
    assert failures == pytest.approx(np.sum(depths > 4.2), abs=10)  # Frames keep half precision.
    share = scipy.stats.norm.sf(4.2) / scipy.stats.norm.sf(4)
    assert scipy.stats.binomtest(np.sum(depths > 4.2), 1024, share).pvalue > 1e-4


def test_chains_start_from_both_parts_in_their_true_proportions():
    """Two bits are each sent twice, and the mixture knows of one. Over 12 seeds the rate and the
    share spread by under a quarter of these margins, so a false alarm has a chance near 1e-4."""
    code = coding.Code([[1, 1, 0, 0], [0, 0, 1, 1]])
    decoder = coding.BeliefPropagation(code, "min-sum", iterations=1)
    event = coding.DecodingFailure(code, decoder, coding.AWGN(2**0.5 / 4))
    finder = coding.PatternFinder(0, code, event, patterns=[[0, 1]], search=False)
    survivors = Survivors.sampled(jax.random.key(0), Problem(code, event), finder, 128, Budget(1))
    depths = -survivors.frames.noise.astype(float).reshape(-1, 2, 2).sum(axis=2) / 2**0.5
    assert depths.max(axis=1).min() > 3.99
    assert survivors.rate == pytest.approx(2 * scipy.stats.norm.sf(4), rel=0.2)
    assert np.mean(depths[:, 0] > 3.99) == pytest.approx(0.5, abs=0.12)


def squared_distance_from_2(inputs):
    tables, _ = inputs
    return jax.value_and_grad(lambda t: jnp.mean((t["scale"] - 2) ** 2))(tables)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.polyak_sgd(),
        optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    ],
    ids=["lbfgs", "polyak_sgd", "reduce_on_plateau"],
)
def test_optimizers_that_need_the_loss_or_a_line_search_get_them(optimizer):
    form = Parametrization(coding.Weights([1.0, 1.0]))
    position, tables = (form.zeros(), optimizer.init(form.zeros())), form.start.tables()
    objective, batches = eqx.Partial(squared_distance_from_2), [np.zeros(1)]
    for _ in range(6):
        results = [objective((tables, None))]
        position, tables = _step(optimizer, form, objective, position, results, batches)
    np.testing.assert_allclose(tables["scale"], 2, atol=0.3)


def test_a_checkpoint_tells_learning_rates_apart():
    assert fingerprint(optax.sgd(0.1)) == fingerprint(optax.sgd(0.1)) != fingerprint(optax.sgd(0.2))


def test_the_loss_sees_the_best_iteration_and_no_common_factor():
    right, wrong, parity_wrong = [5.0, 5.0, 5.0], [-5.0, 5.0, 5.0], [5.0, 5.0, -5.0]
    frames = [[right, wrong], [wrong, parity_wrong], [parity_wrong, wrong], [wrong, wrong]]
    states = np.transpose(np.float32(frames), (1, 2, 0))
    losses = jax.jit(frame_losses, static_argnums=1)
    stopping = losses(states, 2, True)
    np.testing.assert_allclose(stopping[:2], 0, atol=1e-3)
    assert min(stopping[2:]) > 2
    np.testing.assert_allclose(losses(3 * states, 2, True), stopping, atol=1e-4)
    assert losses(states, 2, False)[0] > 2


def test_a_round_is_kept_for_its_floor_only_if_it_keeps_the_waterfall():
    def line(floor, waterfall):
        return {"rough_fer": floor, "waterfall_ratio": waterfall, "counted": False, "kept": True}

    earlier = [line(1e-6, 2.5), line(2e-6, 1.1)]
    assert is_best(earlier[1], earlier[:1])
    assert is_best(line(2.2e-6, 1.15), earlier)
    assert not is_best({**line(2.2e-6, 1.15), "counted": True}, earlier)
    assert not is_best(line(1e-5, 0.9), earlier)
    assert not is_best(line(1e-9, 1.4), earlier)


def test_training_goes_on_from_given_weights():
    given = coding.Weights([0.5, 0.75, 1], [0.5, 0, 0])
    receiver, code = Receiver("min-sum", 2, weights=given), coding.load_code("tanner:155")
    start = first_weights(code, receiver, "block")
    np.testing.assert_array_equal(start.unsatisfied_scale, [[0.5] * 3, [0.75] * 3])
    np.testing.assert_array_equal(start.offset, [[0.5] * 3, [0] * 3])
    assert first_weights(code, receiver, "iteration").channel_scale.shape == (2, 1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ebn0 4 5", "one noise level"),
        ("--ebn0 5 --decoder sum-product", "Only min-sum"),
        ("--ebn0 5 --rounds 0", "`rounds` is 0"),
        ("--ebn0 5 --max-seconds -1", "must be positive"),
        ("--ebn0 5 --rel-error -1", "relative error"),
        ("--ebn0 5", "would overwrite"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(flags, message, tmp_path, capsys):
    out = tmp_path / "out.json"
    if "overwrite" in message:
        out.write_text("notes")
    assert main(["train", "tanner:155", *flags.split(), "--out", str(out)]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["notes"] * out.exists()
