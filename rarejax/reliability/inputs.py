"""A limit state's inputs as a function of independent standard normals: Nataf's model (1962)."""

import collections
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float

from ..core.joints import is_joint_normal
from ..core.marginals import REACH, AbstractMarginal, Constant, from_normal
from ..core.variables import Variables, is_function
from ..runner.user_functions import check_points

_ROUNDING = 1e-8  # What a correlation matrix may lack of symmetry, or of being semidefinite.
_COMPARED = 8  # Points at which two ways of joining inputs are compared.


def _is_list(thing: Any) -> bool:
    return (
        np.ndim(thing) > 0
        if isinstance(thing, np.ndarray)
        else (isinstance(thing, Sequence) and not isinstance(thing, str))
    )


def _named(places: Mapping[Any, Any], values: np.ndarray, kind: type = dict) -> Any:
    return kind(
        (name, values[..., place].reshape(values.shape[:-1] + shape)[()])
        for name, (place, shape) in places.items()
    )


class Inputs:
    """Marginal distributions joined by a Gaussian copula, and any that are dependent in other ways.

    Attributes:
        dim: The scalar inputs. A vector, such as a multivariate normal, counts once for each entry.
        root: The square root of the copula's correlation matrix, if there is one.
    """

    def __init__(self, inputs: Any, correlation: Any = None, dim: int | None = None):
        self.variables = Variables()
        self._blocks: list[tuple[slice, np.ndarray]] = []  # Of multivariate normals.
        self._places: dict[Any, tuple[slice, tuple[int, ...]]] | None = None
        if is_function(inputs):
            self.variables = Variables.of_cube(inputs, dim)
        elif dim is not None:
            raise ValueError("`dim` is for a transform from the unit cube. Leave it out.")
        elif isinstance(inputs, Mapping):
            self._places = {}
            for name, entry in inputs.items():
                first = len(self.variables.laws)
                if is_function(entry):
                    earlier = functools.partial(_named, dict(self._places))
                    shape = self.variables.add_conditional(entry, name, earlier)
                else:
                    shape = self._add(entry, name)
                self._places[name] = slice(first, len(self.variables.laws)), shape
        elif _is_list(inputs):
            for number, entry in enumerate(inputs):
                self._add(entry, number)
        elif hasattr(inputs, "rvs") or hasattr(inputs, "iccdf"):
            self._add(inputs, 0)
        elif not isinstance(inputs, numbers.Integral):
            raise ValueError(
                f"`inputs` is {inputs!r}. Give a number, or a list or dict of distributions."
            )
        counted = isinstance(inputs, numbers.Integral)
        self.dim = int(inputs) if counted else len(self.variables.laws)
        if self.dim < 1:
            raise ValueError(f"`inputs` is {inputs!r}, but there must be at least one.")
        self.root = self._inverse_root = None
        if correlation is not None or self._blocks:
            self.root = _square_root(self._correlation(correlation))
            self._inverse_root = np.linalg.pinv(self.root, _ROUNDING**0.5, hermitian=True)

    @property
    def marginals(self) -> list[AbstractMarginal]:
        """Tabulated on first use. There are none if the inputs were given as a number."""
        return self.variables.marginals

    @functools.cached_property
    def independent(self) -> set[int]:
        """The places of the scalar inputs that depend on no other."""
        free = np.ones(self.dim, bool)
        if self.root is not None:
            free = np.abs(self.root - np.eye(self.dim)).max(axis=1) < _ROUNDING
        return set(np.flatnonzero(free).tolist()) - set(self.variables.dependent)

    def is_joined_like(self, other: "Inputs") -> bool:
        """Whether the two differ at most in their scalar laws."""
        if not np.array_equal(self.root, other.root):  # type: ignore[arg-type]
            return False
        if not self.variables.dependent:
            return True
        first = from_normal(self.marginals, check_points(self.dim, _COMPARED))
        return np.array_equal(self.variables.joined(first.copy()), other.variables.joined(first))

    def _add(self, entry: Any, label: Any) -> tuple[int, ...]:
        laws = self.variables.laws
        first = len(laws)
        if is_joint_normal(entry):
            deviations = np.sqrt(np.diag(entry.cov))
            for mean, deviation in zip(entry.mean, deviations, strict=True):
                self._add(scipy.stats.norm(mean, deviation) if deviation else mean, label)
            scales = np.where(deviations > 0, deviations, 1)
            matrix = entry.cov / np.outer(scales, scales)
            np.fill_diagonal(matrix, 1)
            self._blocks.append((slice(first, len(laws)), matrix))
        elif _is_list(entry):
            for each in entry:
                self._add(each, label)
        else:
            return self.variables.add(entry, label)
        return (len(laws) - first,)

    def _correlation(self, given: Any) -> np.ndarray:
        matrix = np.eye(self.dim)
        if isinstance(given, Mapping):
            places: dict[Any, int] = dict(enumerate(range(self.dim)))
            if self._places is not None:
                places = {name: at.start for name, (at, shape) in self._places.items() if not shape}
            for pair, value in given.items():
                ends = [places.get(name) for name in pair] if isinstance(pair, tuple) else []
                if len(ends) != 2 or not all(isinstance(end, int) for end in ends):
                    raise ValueError(
                        f"`correlation` has the key {pair!r}, which is not a pair of scalar inputs."
                    )
                matrix[ends[0], ends[1]] = matrix[ends[1], ends[0]] = value
        elif given is not None:
            matrix = np.array(given, float)
        if matrix.shape != (self.dim, self.dim):
            raise ValueError(
                f"`correlation` has shape {matrix.shape}, but there are {self.dim} inputs."
            )
        if np.any((matrix != np.eye(self.dim))[self.variables.dependent]):
            raise ValueError(
                "`correlation` involves an input that is joint, conditional or transformed, and "
                "would change its distribution. Put the dependence into that distribution."
            )
        for place, block in self._blocks:
            own = matrix[place, place]
            if not (np.allclose(own, np.eye(len(block))) or np.allclose(own, block)):
                raise ValueError("`correlation` contradicts a multivariate normal's own.")
            matrix[place, place] = block
        return matrix

    def values(self, noise: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch dim"]:
        """The scalar inputs, in a new array."""
        normals = np.array(noise, float) if self.root is None else noise @ self.root
        return self.variables(normals) if self.marginals else normals

    def named(self, values: Float[np.ndarray, "*batch dim"], kind: type = dict) -> Any:
        """An entry for each scalar input, as a dict if that is how the inputs were given."""
        return values if self._places is None else _named(self._places, values, kind)

    def argument(self, noise: Float[np.ndarray, "*batch dim"]) -> Any:
        """What the limit state takes. JAX would sort the keys of a plain dict."""
        return self.named(self.values(noise), collections.OrderedDict)

    def importance(self, shift: Float[np.ndarray, " dim"], spread: float = 0.0) -> np.ndarray:
        """Each input's share in a move of the noise's mean, and in a change of all its variances.

        For a design point these are the squares of the direction cosines α, or with correlation of
        Der Kiureghian's γ, which leaves out an input that the limit state does not use.
        """
        direction = shift if self._inverse_root is None else self._inverse_root @ shift
        squares = direction**2 * (shift @ shift) / max(direction @ direction, 1e-300) + spread
        squares[[isinstance(m, Constant) for m in self.marginals] or slice(0)] = 0
        return squares / max(squares.sum(), 1e-300)

    @property
    def reach(self) -> float:
        """The σ up to which every input's quantiles are known."""
        return min((min(marginal.reach) for marginal in self.marginals), default=REACH)


def _square_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric one, which unlike Cholesky's does not depend on the order of the inputs."""
    symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=_ROUNDING)
    if not (symmetric and np.allclose(np.diag(matrix), 1, rtol=0, atol=_ROUNDING)):
        raise ValueError(
            "`correlation` must be symmetric with ones on its diagonal. Is it a covariance?"
        )
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * len(matrix):
        raise ValueError(
            f"`correlation` has the eigenvalue {values[0]:.3g}, so no inputs can have it. "
            "It must be positive semidefinite."
        )
    return vectors * np.sqrt(np.where(values > _ROUNDING, values, 0)) @ vectors.T
