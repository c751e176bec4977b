"""Each kernel keeps exact draws exact, and runs backwards as its reversal. False alarms: 1e-4."""

import blackjax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
import scipy.stats

from rarejax import kernels as k
from rarejax.core.path import Density
from rarejax.core.tempering import Tempering
from tests.compiling import hastily
from tests.stats import FALSE_ALARM

CHAINS = 20_000


def advance(kernel, target, positions, steps):
    def one(key, position, kernel):
        return k.Repeat(kernel, steps).step(key, target(position), target)[0].position

    count = len(jax.tree.leaves(positions)[0])
    run = hastily(jax.vmap(one, (0, 0, None)))
    return jax.device_get(run(jr.split(jr.key(0), count), positions, kernel))


def skewed(x):
    """a is Gumbel, and b given a is N(a, 1) or N(a + 4, 1)."""
    a, gap = x["a"], x["b"][0] - x["a"]
    return -a - jnp.exp(-a) + jnp.logaddexp(-(gap**2) / 2, -((gap - 4) ** 2) / 2)


def drift(key, x):
    return jax.tree.map(lambda leaf: leaf + 0.3 + jr.normal(key, leaf.shape), x)


def log_drift(new, old):
    return -0.5 * (new - old - 0.3) ** 2


lopsided = k.MetropolisHastings(drift, log_drift)
REAL = {
    "random walk": k.RandomWalk(1.0),
    "Hastings by blocks": k.Sweep(lopsided, [[1], [0]]),
    "slice": k.Slice(1.0),
    "slice along axes, few steps out": k.Sweep(k.Slice(0.7, max_steps=2)),
    "mixture": k.Mixture([k.Block(lopsided, lambda x: x["a"]), k.RandomWalk()], [1, 2]),
    "cycle": k.Cycle(
        [k.Block(k.RandomWalk(), lambda x: x["a"]), k.Block(k.CrankNicolson(0.4), lambda x: x["b"])]
    ),
    "HMC": k.BlackJax(blackjax.hmc, 0.4, inverse_mass_matrix=jnp.ones(2), num_integration_steps=4),
    "MALA": k.BlackJax(blackjax.mala, 0.3),
}


@pytest.mark.parametrize("name", REAL)
def test_real_kernels_preserve_a_skewed_two_mode_pytree(name):
    rng = np.random.default_rng(0)
    a = rng.gumbel(size=CHAINS)
    b = a + rng.normal(size=CHAINS) + 4 * rng.integers(2, size=CHAINS)
    start = {"a": jnp.asarray(a), "b": jnp.asarray(b[:, None])}
    end = advance(REAL[name], Density(skewed), start, 10)
    normal = scipy.stats.norm.cdf
    assert np.mean(end["a"] != start["a"]) > 0.9
    assert scipy.stats.kstest(end["a"], "gumbel_r").pvalue > FALSE_ALARM / 2
    fit = scipy.stats.kstest(end["b"][:, 0] - end["a"], lambda x: (normal(x) + normal(x - 4)) / 2)
    assert fit.pvalue > FALSE_ALARM / 2


def test_crank_nicolson_preserves_a_gaussian_tail():
    tail = scipy.stats.truncnorm(3, np.inf)
    start = jnp.asarray(tail.rvs((CHAINS, 1), random_state=0))
    path = Tempering.from_gaussian(lambda x: jnp.log(1.0 * (x[0] > 3)), 1)
    end = advance(k.CrankNicolson(0.3, spread=2.0), path.at(1.0), start, 12)
    assert np.mean(end != start) > 0.9
    assert scipy.stats.kstest(end[:, 0], tail.cdf).pvalue > FALSE_ALARM


def flows(kernel, table, count, reverse=False):
    """Counts of (state before, state after) one step from exact draws of a table of masses."""
    rng = np.random.default_rng(int(reverse))
    before = rng.choice(table.size, count, p=table.ravel() / table.sum())
    start = jnp.asarray(np.stack(np.unravel_index(before, table.shape), 1), jnp.int32)
    target = Density(lambda x: jnp.log(table)[tuple(x)])
    end = advance(kernel.reversal() if reverse else kernel, target, start, 1)
    after = np.ravel_multi_index(tuple(end.T), table.shape)
    return np.bincount(before * table.size + after, minlength=table.size**2).reshape(table.size, -1)


def equal_counts(one, other):
    """The p-value of two tables of counts having the same means."""
    seen = one + other > 10
    statistic = np.sum((one - other)[seen] ** 2 / (one + other)[seen])
    return scipy.stats.chi2.sf(statistic, seen.sum())


TABLE = np.array([[8.0, 1, 0.5], [1, 5, 3], [0, 2, 9]])


def conditional(key, x, block, target):
    masses = jnp.where(block == 0, jnp.asarray(TABLE)[:, x[1]], jnp.asarray(TABLE)[x[0]])
    return x.at[block].set(jr.categorical(key, jnp.log(masses)).astype(x.dtype))


gibbs = k.Gibbs(conditional, 2)
hop = k.MetropolisHastings(lambda key, x: (x + 1 + jr.bernoulli(key)) % 3)
ORDERED = {
    "Gibbs": gibbs,
    "single-site sweep": k.Sweep(k.DiscreteGibbs([0, 1, 2])),
    "nested": k.Mixture([k.Cycle([hop, gibbs]), k.Repeat(gibbs, 2)], [3, 1]),
}


@pytest.mark.parametrize("name", ORDERED)
def test_the_reversal_undoes_a_kernel_that_is_not_its_own(name):
    kernel = ORDERED[name]
    forward, backward = (flows(kernel, TABLE, CHAINS, reverse) for reverse in (False, True))
    assert not kernel.reversible
    assert equal_counts(forward, backward.T) > FALSE_ALARM / 2
    assert equal_counts(np.triu(forward, 1), np.triu(forward.T, 1)) < 1e-9
    expected = CHAINS * TABLE[TABLE > 0] / TABLE.sum()
    arrived = forward.sum(0)[TABLE.ravel() > 0]
    assert scipy.stats.chisquare(arrived, expected).pvalue > FALSE_ALARM / 2


RAGGED = np.array([9, 9, 9, 9, 9, 9, 0, 1, 8, 0, 0, 3, 0, 7, 0, 0.0])
BALANCED = {
    "block Gibbs": (k.DiscreteGibbs(list(np.ndindex(3, 3))), TABLE),
    "integer slice in two dimensions": (k.IntegerSlice(2), RAGGED.reshape(4, 4)),
    "stepping out": (k.IntegerSlice(4, start_bits=1, step_out=True), RAGGED),
    "many bits": (k.IntegerSlice(4, start_bits=1, step_out=True, strides=(0, 1, 2)), RAGGED),
}


@pytest.mark.parametrize("name", BALANCED)
def test_discrete_kernels_satisfy_detailed_balance(name):
    """Stepping out fails this if a new point is taken without checking its own width."""
    kernel, table = BALANCED[name]
    forward = flows(kernel, table, CHAINS)
    assert np.trace(forward) < 0.8 * forward.sum()
    assert equal_counts(np.triu(forward, 1), np.triu(forward.T, 1)) > FALSE_ALARM


def test_integer_slice_uses_all_32_bits():
    start = jnp.asarray(np.random.default_rng(0).beta(2, 1, CHAINS) * 2**32, jnp.uint32)
    end = advance(k.IntegerSlice(32), Density(lambda x: jnp.log(x.astype(float))), start, 3)
    assert abs(np.corrcoef(start, end)[0, 1]) < 0.2
    assert scipy.stats.kstest(end / 2**32, scipy.stats.beta(2, 1).cdf).pvalue > FALSE_ALARM
