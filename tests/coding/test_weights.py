import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax.coding.codes.code import Code
from rarejax.coding.codes.lifting import lift
from rarejax.coding.decoding.belief import BeliefPropagation
from rarejax.coding.decoding.receiver import Receiver
from rarejax.coding.decoding.weights import Weights, load_weights, save_weights
from tests.coding import plain
from tests.coding.test_belief import CODE, batch, received

pytestmark = pytest.mark.hasty


def random_tables(iterations, rows, columns):
    rng = np.random.default_rng(4)
    blocks = {"": rows, "unsatisfied_": 1, "channel_": columns}
    return {
        prefix + name: rng.uniform(*bounds, (iterations, count)).astype(np.float32)
        for prefix, count in blocks.items()
        for name, bounds in (("scale", (0.6, 1.3)), ("offset", (0, 0.4)))
    }


@pytest.mark.parametrize(
    ("schedule", "bits", "ties"),
    [("flooding", (5, 5, 6), "error"), ("layered", (5, 5, 6), "coin"), ("layered", None, "coin")],
)
def test_weighted_min_sum_follows_its_definition_in_every_lane(schedule, bits, ties):
    tables, llr = random_tables(6, 7, 4), received(150, 0.62)
    seeds = jnp.arange(len(llr), dtype=jnp.uint32)
    decoder = BeliefPropagation(
        CODE, "min-sum", iterations=6, schedule=schedule, bits=bits, check_clip=5, ties=ties,
        weights=Weights(**tables),
    )  # fmt: skip

    def decide(posterior):
        return posterior <= 0 if ties == "error" else jax.vmap(decoder.decisions)(posterior, seeds)

    channel = np.clip(np.round(llr / 0.5), -15, 15) if bits else llr
    limits, step = ((15, 15, 10, 31), 0.5) if bits else ((np.inf, 20, 5, np.inf), None)
    history = plain.weighted_posteriors(
        CODE.matrix, channel, tables, limits, schedule == "layered", decide, step
    )
    expected, iterations = plain.first_codewords(CODE.matrix, history, decide)
    assert len(set(iterations)) >= 4
    decoded = batch(decoder, llr, seeds)
    np.testing.assert_array_equal(decoded.iterations, iterations)
    np.testing.assert_allclose(decoded.llr, expected * (step or 1), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "reply"),
    [
        ({}, plain.sum_product),
        ({"rule": "min-sum", "scale": 0.75}, plain.min_sum(0.75)),
        ({"rule": "min-sum", "bits": (7, 7), "step": 1.0}, plain.min_sum()),
    ],
)
def test_the_check_clip_limits_replies(options, reply):
    llr = np.round(received(8, 0.6))
    decoder = BeliefPropagation(CODE, iterations=3, early_stop=False, check_clip=2, **options)
    expected = plain.posteriors(CODE.matrix, llr, lambda x: np.clip(reply(x), -2, 2), 20, 3)
    np.testing.assert_allclose(batch(decoder, llr).llr, expected[-1], atol=1e-4)


def test_a_file_keeps_every_value_and_names_the_run(tmp_path):
    weights = Weights(**random_tables(3, 7, 4), bits=(5, 5), schedule="flooding", step=0.5)
    save_weights(tmp_path / "w.json", weights)
    assert load_weights(tmp_path / "w.json") == weights
    named = Receiver("min-sum", weights=tmp_path / "w.json").describe()
    assert named == Receiver("min-sum", weights=weights).describe()
    assert named != Receiver("min-sum", weights=jax.tree.map(lambda x: x / 2, weights)).describe()
    assert set(named) - set(Receiver("min-sum").describe()) == {"weights"}
    assert not {"check_clip", "ties"} & set(named)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"version": 2}, "version 2"),
        ({"format": "other"}, "not a weights file"),
        ({"scales": [1]}, "'scales'"),
        ({"scale": [1]}, "cover 1 iterations"),
        ({"scale": [[1], [1, 1]]}, "differ in length"),
        ({"scale": ["1", "1"]}, "must hold one number"),
        ({"offset": [0]}, "has 1 iterations"),
        ({"offset": [0, -1]}, "holds -1"),
        ({"scale": [1, float("nan")]}, "holds nan"),
        ({"scale": [[1] * 3] * 2}, "70 checks"),
        ({"channel_scale": [[1] * 7] * 2}, "120 bits"),
        ({"matrix_sha256": "0"}, "another code"),
        ({"schedule": "layered"}, "schedule layered"),
        ({"bits": [5, 5]}, "has float32"),
    ],
)
def test_weights_that_do_not_fit_are_refused(fields, cause, tmp_path):
    good = {"format": "rarejax-weights", "version": 1, "scale": [1, 1]}
    (tmp_path / "w.json").write_text(json.dumps(good | fields))
    with pytest.raises(ValueError, match=cause):
        BeliefPropagation(CODE, "min-sum", iterations=2, weights=tmp_path / "w.json")


def test_weights_keep_only_the_symmetries_that_keep_their_blocks():
    code = Code(lift(np.array([[0, 1, 2], [0, 2, 1]]), 4))
    rotation = np.roll(np.arange(12).reshape(3, 4), 1, axis=1).ravel()
    for rows, columns, commutes in [(2, 3, True), (4, 3, False), (2, 6, False)]:
        weights = Weights(**random_tables(1, rows, columns))
        decoder = BeliefPropagation(code, "min-sum", iterations=1, weights=weights)
        assert decoder.commutes_with(code, rotation) == commutes
