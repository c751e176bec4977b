"""A limit state's inputs as a function of independent standard normals: Nataf's model (1962)."""

import collections
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.stats
from jaxtyping import Float

from ..core.marginals import REACH, Constant, as_marginals, from_normal

_ROUNDING = 1e-8  # What a correlation matrix may lack of symmetry, or of being semidefinite.


def _is_list(thing: Any) -> bool:
    return (
        np.ndim(thing) > 0
        if isinstance(thing, np.ndarray)
        else (isinstance(thing, Sequence) and not isinstance(thing, str))
    )


def _is_joint_normal(thing: Any) -> bool:
    return isinstance(thing, type(scipy.stats.multivariate_normal()))


class Inputs:
    """Marginal distributions, joined by a Gaussian copula.

    Attributes:
        dim: The scalar inputs. A vector, such as a multivariate normal, counts once for each entry.
    """

    def __init__(self, inputs: Any, correlation: Any = None):
        self._laws: list[Any] = []
        self._labels: list[Any] = []
        self._blocks: list[tuple[slice, np.ndarray]] = []  # Of multivariate normals.
        self._places: dict[Any, int | slice] | None = None
        if isinstance(inputs, numbers.Integral):
            self.dim = int(inputs)
        else:
            if isinstance(inputs, Mapping):
                self._places = {name: self._add(entry, name) for name, entry in inputs.items()}
            elif _is_joint_normal(inputs):
                self._add(inputs, 0)
            elif _is_list(inputs):
                for number, entry in enumerate(inputs):
                    self._add(entry, number)
            else:
                raise ValueError(
                    f"`inputs` is {inputs!r}. Give a number, or a list or dict of distributions."
                )
            self.dim = len(self._laws)
        if self.dim < 1:
            raise ValueError(f"`inputs` is {inputs!r}, but there must be at least one.")
        self.marginals = as_marginals(self._laws, self._labels)
        self._root = self._inverse_root = None
        if correlation is not None or self._blocks:
            self._root = _square_root(self._correlation(correlation))
            self._inverse_root = np.linalg.pinv(self._root, _ROUNDING**0.5, hermitian=True)

    def _add(self, entry: Any, label: Any) -> int | slice:
        first = len(self._laws)
        if _is_joint_normal(entry):
            deviations = np.sqrt(np.diag(entry.cov))
            for mean, deviation in zip(entry.mean, deviations, strict=True):
                self._add(scipy.stats.norm(mean, deviation) if deviation else mean, label)
            scales = np.where(deviations > 0, deviations, 1)
            matrix = entry.cov / np.outer(scales, scales)
            np.fill_diagonal(matrix, 1)
            self._blocks.append((slice(first, len(self._laws)), matrix))
        elif _is_list(entry):
            for each in entry:
                self._add(each, label)
        else:
            self._laws.append(entry)
            self._labels.append(label)
            return first
        return slice(first, len(self._laws))

    def _correlation(self, given: Any) -> np.ndarray:
        matrix = np.eye(self.dim)
        if isinstance(given, Mapping):
            places = self._places or dict(enumerate(range(self.dim)))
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
        for place, block in self._blocks:
            own = matrix[place, place]
            if not (np.allclose(own, np.eye(len(block))) or np.allclose(own, block)):
                raise ValueError("`correlation` contradicts a multivariate normal's own.")
            matrix[place, place] = block
        return matrix

    def values(self, noise: Float[np.ndarray, "*batch dim"]) -> Float[np.ndarray, "*batch dim"]:
        """The scalar inputs, in a new array."""
        normals = np.array(noise, float) if self._root is None else noise @ self._root
        return from_normal(self.marginals, normals) if self.marginals else normals

    def named(self, values: Float[np.ndarray, "*batch dim"], kind: type = dict) -> Any:
        """An entry for each scalar input, as a dict if that is how the inputs were given."""
        if self._places is None:
            return values
        return kind((name, values[..., place][()]) for name, place in self._places.items())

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
