"""Rounds of search and descent, with a checkpoint after each."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
from jaxtyping import Array, Key

from ...runner.budget import Budget
from ...runner.encoding import storable
from ..decoding.weights import Weights
from ..problem import Problem
from ..search.pattern_finder import PatternFinder
from .descent import Descent
from .floor import Leads, search_floor
from .frames import Frames, reweighted
from .parameters import with_tables
from .settings import SETTINGS
from .waterfall import count_waterfall

_FIELDS = ("history", "best", "position", "floor", "waterfall", "waterfall_share", "leads")


@storable("TrainingState", _FIELDS)
@dataclasses.dataclass(frozen=True)
class State:
    """All that the next round needs. Round 0 only searches, with the weights of the start."""

    history: list[dict[str, Any]]  # A line for each round.
    best: dict[str, np.ndarray]  # The tables of the last round that was `kept`.
    position: list[Any]  # The leaves of the parameters and of the optimizer's state.
    floor: Frames
    waterfall: Frames
    waterfall_share: float
    leads: Leads | None


def is_best(line: dict[str, Any], earlier: list[dict[str, Any]]) -> bool:
    """Whether to keep this round's weights: the waterfall comes first, and then the floor."""

    def excess(line: dict[str, Any]) -> float:
        return max(line["waterfall_ratio"], SETTINGS.waterfall_loss)

    kept = [other for other in earlier if other["kept"]]
    least = min(map(excess, kept), default=math.inf)
    rivals = [other["rough_fer"] for other in kept if excess(other) == least]
    if excess(line) != least:
        return excess(line) < least
    return line["rough_fer"] <= SETTINGS.doubt * min(rivals)


class Rounds:
    """Takes a `State` through one round after another.

    Args:
        yardstick: The rate to keep in the `waterfall`.
        steps: Of the optimizer, in a round.
    """

    def __init__(
        self,
        key: Key[Array, ""],
        start: Weights,
        floor: Problem,
        waterfall: Problem,
        yardstick: float,
        descent: Descent,
        steps: int,
    ):
        finder_key, self.key = jr.split(key)
        self.start, self.floor, self.waterfall = start, floor, waterfall
        self.yardstick, self.steps = yardstick, steps
        self.descent = descent
        self.finder = PatternFinder(finder_key, floor.code)

    def first_state(self) -> State:
        none = Frames.of(np.zeros((0, self.floor.code.n)), 0)
        position = jax.tree.leaves(self.descent.first_position())
        tables, share = jax.device_get(self.start.tables()), SETTINGS.waterfall_shares[1]
        return State([], tables, position, none, none, share, None)

    def next_state(self, state: State, budget: Budget) -> State | None:
        """Descend, and search for the new weights' failures. None if the budget runs out."""
        number, weights = len(state.history), self.start
        descent_key, floor_key, waterfall_key = jr.split(jr.fold_in(self.key, number), 3)
        structure = jax.tree.structure(self.descent.first_position())
        position = jax.tree.unflatten(structure, map(jnp.asarray, state.position))
        if number:
            frames = state.floor, state.waterfall
            position, weights = self.descent.run(
                descent_key, position, frames, state.waterfall_share, self.steps, budget
            )
        if budget.exhausted:
            return None
        problem = reweighted(self.floor, weights)
        self.finder = self.finder.at(problem.event)  # It keeps the sets from the graph.
        found = search_floor(floor_key, problem, self.finder, state.leads, budget)
        rate, hard = count_waterfall(waterfall_key, reweighted(self.waterfall, weights), budget)
        old = state.floor.decoded(problem, budget).hardest(SETTINGS.remembered)
        if budget.exhausted:
            return None
        rough, ratio = found.covered + found.remainder, rate / self.yardstick
        line = {
            "round": number,
            "steps": number * self.steps,
            "rough_fer": rough,
            "remainder_share": found.remainder / rough if rough else None,
            "waterfall_fer": rate,
            "waterfall_ratio": ratio,
        }
        line["kept"] = bool(rough or not number) and is_best(line, state.history)
        least, _, most = SETTINGS.waterfall_shares
        share = state.waterfall_share * (ratio / SETTINGS.waterfall_aim if number else 1) ** 2
        return State(
            [*state.history, line],
            jax.device_get(weights.tables()) if line["kept"] else state.best,
            jax.device_get(jax.tree.leaves(position)),
            old.joined(found.failures),
            hard,
            min(max(share, least), most),
            found.leads,
        )

    def best_weights(self, state: State) -> Weights:
        return with_tables(self.start, state.best)
