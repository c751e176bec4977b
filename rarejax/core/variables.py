"""A user's random variables, independent or not, as one function of independent standard normals.

The inputs of a limit state and the parameters of a prior are both built on this.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.stats
from jaxtyping import Array, Float

from .joints import CUBE_REACH, Conditional, CubeTransform, as_joint
from .marginals import REACH, AbstractMarginal, Marginals, as_marginals, from_normal


class _Unchanged(AbstractMarginal):
    """The normal itself, for a later step to use."""

    def __init__(self, reach: tuple[float, float]):
        self.reach = reach

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        return noise


_UNCHANGED, _IN_A_CUBE = _Unchanged((REACH, REACH)), _Unchanged((REACH, CUBE_REACH))


def is_function(entry: Any) -> bool:
    """SciPy's unfrozen distributions can be called too, but are a slip that has its own message."""
    return callable(entry) and not hasattr(entry, "rvs")


def _scalar_laws(entry: Any) -> np.ndarray:
    """An entry as an array of scalar ones, since SciPy's parameters may be arrays."""
    if isinstance(entry, np.ndarray | jax.Array):
        return np.asarray(entry).astype(object)
    laws = np.empty((), object)
    laws[()] = entry
    if not isinstance(
        getattr(entry, "dist", None), scipy.stats.rv_continuous | scipy.stats.rv_discrete
    ):
        return laws
    parameters = np.broadcast_arrays(*entry.args, *entry.kwds.values())
    if not parameters or parameters[0].ndim == 0:
        return laws
    laws, made = np.empty(parameters[0].shape, object), {}
    for index in np.ndindex(laws.shape):
        own = tuple(parameter[index] for parameter in parameters)
        if own not in made:
            keywords = dict(zip(entry.kwds, own[len(entry.args) :], strict=True))
            made[own] = entry.dist(*own[: len(entry.args)], **keywords)
        laws[index] = made[own]
    return laws


class _Compiled(eqx.Module):
    marginals: Marginals
    joints: list[Any]
    places: tuple[tuple[int, int], ...] = eqx.field(static=True)

    def __call__(self, noise: Float[Array, " dim"]) -> Float[Array, " dim"]:
        values = self.marginals(noise)
        for (start, stop), joint in zip(self.places, self.joints, strict=True):
            values = values.at[start:stop].set(joint(values[start:stop]).astype(values.dtype))
        return values


class Variables:
    """Each normal goes through a scalar law, and later steps make some of the results dependent.

    Attributes:
        laws: The scalar distribution or constant of each normal.
        dependent: The places of the normals that a later step uses.
    """

    def __init__(self) -> None:
        self.laws: list[Any] = []
        self.labels: list[Any] = []
        self.dependent: list[int] = []
        self._joints: list[tuple[slice, Any]] = []
        self._conditionals: list[tuple[slice, Conditional, Callable[[np.ndarray], Any]]] = []
        self._transform: CubeTransform | None = None

    @staticmethod
    def of_cube(transform: Callable[[np.ndarray], Any], dim: Any) -> "Variables":
        variables = Variables()
        variables._transform = CubeTransform(transform, dim)
        variables._extend([_IN_A_CUBE] * dim, "transform", dependent=True)
        return variables

    def _extend(self, laws: list[Any], label: Any, dependent: bool = False) -> slice:
        place = slice(len(self.laws), len(self.laws) + len(laws))
        self.laws += laws
        self.labels += [label] * len(laws)
        self.dependent += range(place.start, place.stop) if dependent else []
        vars(self).pop("marginals", None)
        return place

    def add(self, entry: Any, label: Any) -> tuple[int, ...]:
        """Append a constant, a distribution, or an array of either. Gives its shape."""
        if joint := as_joint(entry):
            self._joints.append((self._extend(joint[0], label, dependent=True), joint[1]))
            return (len(joint[0]),)
        laws = _scalar_laws(entry)
        self._extend(list(laws.ravel()), label)
        return laws.shape

    def add_conditional(
        self, function: Any, label: Any, named: Callable[[np.ndarray], Mapping[Any, Any]]
    ) -> tuple[int, ...]:
        """Append a function of the variables so far, which `named` picks out of their values."""
        conditional = Conditional(
            function, f"The function for {label!r}", lambda u: named(self(u)), len(self.laws)
        )
        laws = [_UNCHANGED] * math.prod(conditional.shape)
        self._conditionals.append((self._extend(laws, label, dependent=True), conditional, named))
        return conditional.shape

    @functools.cached_property
    def marginals(self) -> list[AbstractMarginal]:
        return as_marginals(self.laws, self.labels)

    def __call__(self, noise: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch size"]:
        """The values, in float64 on the host."""
        return self.joined(from_normal(self.marginals, noise))

    def joined(self, independent: np.ndarray) -> np.ndarray:
        """The later steps alone. They overwrite these values of the scalar laws."""
        values = independent.reshape(-1, len(self.laws)) if self.dependent else independent
        for place, joint in self._joints:
            with np.errstate(all="ignore"):
                values[:, place] = joint(values[:, place])
        for place, conditional, named in self._conditionals if len(values) else ():
            values[:, place] = conditional(named(values), values[:, place])
        values = values if self._transform is None else self._transform(values)
        return values.reshape(*independent.shape[:-1], values.shape[-1])

    @property
    def needs_the_host(self) -> bool:
        """Whether a step is a user's function, which `compiled` cannot hold."""
        return bool(self._conditionals or self._transform)

    def compiled(self) -> Callable[[Array], Array]:
        """A Module for one vector of normals, with gradients."""
        places = tuple((place.start, place.stop) for place, _ in self._joints)
        return _Compiled(Marginals(self.marginals), [joint for _, joint in self._joints], places)
