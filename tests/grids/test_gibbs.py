import jax
import jax.random as jr
import numpy as np
import pytest
import scipy.special
import scipy.stats

from rarejax import grids
from rarejax.runner.devices import call
from tests.grids import brute

CHAINS = 30_000
X = brute.arrays(3, 3)
FIELD = np.random.default_rng(1).normal(0, 0.5, (3, 3, 2))
LIMITED = (
    grids.Grid(3, 3, log_field=FIELD, row_weights=(1, 1), column_weights=(0, 2)),
    np.where(brute.weights_are_within(X, (1, 1), (0, 2)), brute.field_of(X, FIELD), -np.inf),
)
ISOLATED = grids.no_isolated_bit(3, 3), np.where(brute.has_no_isolated_bit(X), 0, -np.inf)


def transitions(seed, kernel, grid, logs):
    """The codes of exact draws, before and after one step."""
    before = np.random.default_rng(seed).choice(len(X), CHAINS, p=scipy.special.softmax(logs))
    step = jax.vmap(lambda key, sites: kernel.step(key, grid(sites), grid)[0].position)
    after = call(lambda x: step(jr.split(jr.key(seed), CHAINS), x), X[before].astype(np.int8))
    return before, after.reshape(CHAINS, 9).astype(int) @ 2 ** np.arange(9)


@pytest.mark.parametrize(
    ("kernel", "model"),
    [
        (grids.SiteGibbs(), brute.lopsided(3, 3, 2)),
        (grids.TreeGibbs(2), brute.lopsided(3, 3, 2)),
        (grids.TreeGibbs(1), ISOLATED),
        (grids.RectangleGibbs(), LIMITED),
    ],
)
def test_a_sweep_keeps_the_law_and_its_reversal_undoes_it(kernel, model):
    """False-alarm rate 2e-4. Fails if a reversal keeps the order of the updates."""
    law = scipy.special.softmax(model[1])
    before, after = transitions(0, kernel, *model)
    assert np.mean(before != after) > 0.3
    assert np.all(law[after] > 0)
    cells = np.where(CHAINS * law > 10, np.arange(len(law)), np.argmax(law))
    seen, expected = np.bincount(cells[after], minlength=512), np.bincount(cells, CHAINS * law, 512)
    assert scipy.stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue > 1e-4

    def agreements(first, second):
        bits = X.reshape(-1, 9)
        return np.mean(bits[first][:, :, None] == bits[second][:, None], axis=0)

    later, earlier = transitions(1, kernel.reversal(), *model)
    gap = agreements(before, after) - agreements(earlier, later)
    assert np.max(np.abs(gap)) < scipy.stats.norm.isf(1e-4 / 162) * np.sqrt(0.5 / CHAINS)
