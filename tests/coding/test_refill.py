"""The accelerator's driver, on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rarejax import coding
from rarejax.coding.decoding.belief import accelerator_lanes
from rarejax.coding.decoding.drivers import refill_frames
from tests.coding.test_belief import CODE, batch, received

pytestmark = pytest.mark.hasty


def test_refilled_lanes_make_at_most_twice_the_useful_iterations():
    code, frames = coding.load_code("tanner:155"), 2**15
    variance = 1 / (2 * code.rate * 10**0.4)  # 4 dB.
    noise = np.random.default_rng(0).standard_normal((frames, code.n), np.float32)
    decoder = coding.BeliefPropagation(code, "min-sum", bits=(6, 6), scale=0.75)
    llr, seeds = 2 * (1 + variance**0.5 * noise) / variance, jnp.arange(frames, dtype=jnp.uint32)
    schedule, lanes = decoder.schedule, accelerator_lanes(frames, decoder.schedule)
    finished, made = jax.jit(refill_frames, static_argnums=5)(
        schedule, schedule.rule.from_llr(llr), seeds, decoder.early_stop, decoder.limit, lanes
    )
    expected = batch(decoder, llr, seeds)
    np.testing.assert_array_equal(finished.posterior / 2, expected.llr)
    np.testing.assert_array_equal(finished.iterations, expected.iterations)
    np.testing.assert_array_equal(finished.valid, expected.valid)
    assert finished.iterations.max() == 50
    assert made * lanes <= 2 * finished.iterations.sum()


def test_the_forced_path_honours_a_limit_and_has_no_branch(monkeypatch):
    llr = received(61, 0.62)
    decoder = coding.BeliefPropagation(CODE, "min-sum", schedule="layered", bits=(5, 6))
    decoder = decoder.limited(jnp.int32(3))
    expected = jax.tree.map(lambda leaf: leaf[2:], batch(decoder, llr))
    monkeypatch.setenv("RAREJAX_FORCE_ACCELERATOR_PATH", "1")
    monkeypatch.setattr("rarejax.coding.decoding.belief._DEVICE_THREADS", 2**11)
    assert accelerator_lanes(59, decoder.schedule) < 59
    # Another size, so it is traced afresh.
    lowered = jax.jit(jax.vmap(decoder)).lower(llr[2:])
    jax.tree.map(np.testing.assert_array_equal, lowered.compile()(llr[2:]), expected)
    assert "stablehlo.scatter" in lowered.as_text()
    assert "stablehlo.case" not in lowered.as_text()
    assert expected.iterations.max() == 3
