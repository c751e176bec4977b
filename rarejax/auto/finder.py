"""The one thing that `auto` asks of an application."""

import abc
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Key

from ..proposals.components import Components
from ..runner.budget import Budget
from ..runner.evaluator import Evaluator
from .settings import Settings


class AbstractFinder(abc.ABC):
    """Proposes mixture components, at the start and again from failures that are poorly covered.

    A poor finder costs time but no accuracy, as far as splitting can reach what it misses. It calls
    the event through `evaluator.at(points, budget)`. `Auto` follows up the failures that it meets
    there and leaves uncovered.
    """

    @abc.abstractmethod
    def find(self, key: Key[Array, ""], evaluator: Evaluator, budget: Budget) -> Components:
        """The first components. There may be none. It forgets what any earlier run found."""

    def find_near(
        self,
        key: Key[Array, ""],
        evaluator: Evaluator,
        budget: Budget,
        failures: Float[np.ndarray, "failures dim"],
        known: Components,
    ) -> Components:
        """Components to add to the `known` ones, for noise that fails or comes close to it."""
        return known.select(np.arange(0))

    def ranks(self, evidence: Bool[np.ndarray, "failures items"]) -> Float[np.ndarray, " failures"]:
        """Least for the failures that best show a cause, given the event's evidence on each."""
        return evidence.sum(axis=1)

    def settings(self) -> Settings:
        """Those that suit this finder's event."""
        return Settings()

    def blank(self) -> Components | None:
        """No components, in the shape that `find` will give, so that programs can compile early."""
        return None

    @property
    def complete(self) -> bool:
        """False if the search is known to have left out regions that matter."""
        return True

    def memory(self) -> Any:
        """What a checkpoint must keep for `restore`: numbers, arrays, and tuples of them."""
        return None

    def restore(self, memory: Any) -> None:  # noqa: B027
        """Go on as the finder whose `memory` this was."""
