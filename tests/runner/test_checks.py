"""`check` names planted mistakes. A right path and kernel fail it with probability under 1e-4."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest

from rarejax import estimators
from rarejax.core import AbstractPath, Ladder, Point, trees
from rarejax.kernels import AbstractKernel, StepInfo
from rarejax.runner import check, tune_ladder
from tests.compiling import hastily
from tests.grids.conftest import quick_compilation  # noqa: F401
from tests.stats import assert_agrees

pytestmark = pytest.mark.hasty


def number(default):
    """Mistakes are arrays, so that all of them share one compilation."""
    return eqx.field(converter=jnp.float32, default=default)


class Cooling(AbstractPath):
    """x exp(-(1 + 5 eta) x) on positive numbers. The ratio is 1 / 36."""

    sampler_scale: jax.Array = number(1)
    in_base: jax.Array = number(0)  # The share of the change that is wrongly put in the base.
    gap: jax.Array = number(0)  # Early stages lack the positions below this.
    start, end, nested, smooth, gaussian = 0.0, 1.0, True, True, False

    def sample(self, key):
        return self.gap + self.sampler_scale * jr.exponential(key, (2,)).sum()

    def evaluate(self, x, eta):
        change = jnp.log(x > self.gap * (eta < 0.1)) - 5 * eta * x
        base = jnp.log(jnp.abs(x)) - x - 5 * eta * x * self.in_base
        return Point.of(x, base, change + 5 * eta * x * self.in_base)


class Scaling(AbstractKernel):
    """Multiplies by a lognormal factor whose log has the mean 0.3."""

    jacobian: jax.Array = number(1)
    ratio: jax.Array = number(1)
    width: jax.Array = number(1)  # The ratio takes it to be 1.
    heeds_stage: jax.Array = number(1)
    reversible = True

    def step(self, key, point, target):
        move_key, choice_key = jr.split(key)
        move = 0.3 + self.width * jr.normal(move_key)
        new = target(point.position * jnp.exp(move))
        gain = (
            new.log_base - point.log_base + self.heeds_stage * (new.log_factor - point.log_factor)
        )
        gain += self.jacobian * move - self.ratio * 0.6 * move
        accepted = jnp.log(jr.uniform(choice_key)) < gain
        return trees.select(accepted, new, point), StepInfo(accepted, new.cost)


def test_right_parts_pass_and_a_pilot_serves_them_as_it_is():
    rows = check(0, Cooling(), Scaling())
    assert len(rows) > 1
    assert all(row["draws"] > 500 and 0.3 < row["acceptance"] < 0.9 for row in rows)
    pilot = tune_ladder(1, Cooling(), Scaling())
    estimate = hastily(estimators.linked_importance)(2, Cooling(), Scaling(), pilot.ladder)
    assert estimate.status == "ok"
    assert_agrees(estimate, -math.log(36), resolves=0.2)
    assert estimate.table()[1]["steps"] == pilot.ladder.lengths[1] > 10 * pilot.ladder.steps[1]
    assert pilot.replace(steps=7).for_chains().steps[1] == 7


@pytest.mark.parametrize(
    ("path", "kernel", "message"),
    [
        ({}, {"jacobian": 0}, "kernel does not .* eta = 0,"),
        ({}, {"ratio": 0}, "kernel does not .* eta = 0,"),
        ({}, {"width": 0.75}, "kernel does not .* eta = 0,"),
        ({}, {"heeds_stage": 0}, r"kernel does not .* eta = 0\.\d"),
        ({"sampler_scale": 1.15}, {}, "^The path's `sample` does not follow"),
        ({"in_base": 0.01}, {}, "`log_base` depends on `eta`"),
        ({"gap": 0.2}, {}, "says that it is `nested`"),
    ],
)
def test_a_mistake_is_named(path, kernel, message):
    with pytest.raises(ValueError, match=message):
        check(0, Cooling(**path), Scaling(**kernel))


def test_an_estimator_takes_a_quick_look_by_itself():
    wrong, ladder = dataclasses.replace(Cooling(), in_base=1), Ladder(np.linspace(0, 1, 12) ** 2)
    with pytest.raises(ValueError, match="`log_base` depends on `eta`"):
        estimators.linked_importance(0, wrong, Scaling(), ladder)
    for etas in ([0, 0.5], [0.5, 1], [0, 2]):
        with pytest.raises(ValueError, match="The ladder runs from"):
            estimators.sequential_monte_carlo(0, Cooling(), Scaling(), Ladder(etas))
    compiled = hastily(estimators.annealed_importance)
    assert compiled(0, wrong, Scaling(), ladder).status == "invalid_path"
    assert compiled(0, Cooling(), Scaling(), Ladder(np.array([0, 0.5]))).status == "invalid_path"
    assert compiled(0, Cooling(), Scaling(), ladder).status == "ok"
