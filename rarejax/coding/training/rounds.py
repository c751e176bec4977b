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
from .floor import Floor, Leads, search_floor
from .frames import Frames, reweighted
from .parameters import first_stage, with_tables
from .settings import SETTINGS
from .survivors import Survivors, first_stage_of
from .waterfall import count_waterfall

_FIELDS = (
    *("history", "best", "position"),
    *("floor", "survivors", "waterfall", "waterfall_share", "leads"),
)


@storable("TrainingState", _FIELDS)
@dataclasses.dataclass(frozen=True)
class State:
    """All that the next round needs. Round 0 only searches, with the weights of the start."""

    history: list[dict[str, Any]]  # A line for each round.
    best: dict[str, np.ndarray]  # The tables of the last round that was `kept`.
    position: list[Any]  # The leaves of the parameters and of the optimizer's state.
    floor: Frames
    survivors: Survivors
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
    return line["rough_fer"] <= SETTINGS.doubt[line["counted"]] * min(rivals)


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
        self.descent, self.first_stage = descent, first_stage_of(floor, descent.form.start)
        self.finder = PatternFinder(finder_key, floor.code)

    def first_state(self) -> State:
        none = Frames.of(np.zeros((0, self.floor.code.n)), 0)
        position = jax.tree.leaves(self.descent.first_position())
        tables, share = jax.device_get(self.start.tables()), SETTINGS.waterfall_shares[1]
        return State([], tables, position, none, Survivors(none), none, share, None)

    def next_state(self, state: State, budget: Budget) -> State | None:
        """Descend, and search for the new weights' failures. None if the budget runs out."""
        number, weights = len(state.history), self.start
        keys = jr.split(jr.fold_in(self.key, number), 5)
        descent_key, floor_key, waterfall_key, first_key, chain_key = keys
        structure = jax.tree.structure(self.descent.first_position())
        position = jax.tree.unflatten(structure, map(jnp.asarray, state.position))
        if number:
            pools = [state.survivors.frames] + [state.floor] * (not state.history[-1]["counted"])
            frames = pools, state.waterfall
            position, weights = self.descent.run(
                descent_key, position, frames, state.waterfall_share, self.steps, budget
            )
        if budget.exhausted:
            return None
        problem = reweighted(self.floor, weights)
        survivors = state.survivors
        if not number and first_stage(weights.iterations):
            self.finder = self.finder.at(self.first_stage.event)
            survivors = Survivors.sampled(
                first_key, self.first_stage, self.finder, self.steps, budget
            )
        survivors, failures = survivors.renewed(chain_key, self.first_stage, problem, budget)
        rate, hard = count_waterfall(waterfall_key, reweighted(self.waterfall, weights), budget)
        floor, leads, remainder_share = state.floor, state.leads, None
        if counted := number > 0 and failures >= SETTINGS.countable:  # Round 0 has its own start.
            rough = survivors.rate * failures / len(survivors.frames)
        else:
            found = self._search(floor_key, problem, leads, budget)
            old = floor.decoded(problem, budget).hardest(SETTINGS.remembered)
            floor, leads = old.joined(found.failures), found.leads
            rough = found.covered + found.remainder
            remainder_share = found.remainder / rough if rough else None
        if budget.exhausted:
            return None
        ratio = rate / self.yardstick
        line = {
            "round": number,
            "steps": number * self.steps,
            "rough_fer": rough,
            "counted": counted,
            "remainder_share": remainder_share,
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
            floor,
            survivors,
            hard,
            min(max(share, least), most),
            leads,
        )

    def _search(
        self, key: Key[Array, ""], problem: Problem, leads: Leads | None, budget: Budget
    ) -> Floor:
        self.finder = self.finder.at(problem.event)  # It keeps the sets from the graph.
        return search_floor(key, problem, self.finder, leads, budget)

    def best_weights(self, state: State) -> Weights:
        return with_tables(self.start, state.best)
