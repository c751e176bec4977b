"""Dependent variables as functions of independent ones: Rosenblatt's (1952) transformation."""

import contextlib
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float

from .callbacks import annotate
from .logspace import namespace
from .marginals import REACH, Law

CUBE_REACH = 7.0  # In σ. Above it a float64 keeps under four digits of its distance from 1.
_LARGEST_ROUNDED = 8.2  # In σ. Above it Φ rounds to 1, whose quantile is often infinite.
_TRIALS = 5  # Points on which a call with a whole batch must match calls with single ones.


class Affine(eqx.Module):
    mean: Any
    root: Any

    def __call__(self, x: Any) -> Any:
        return self.mean + (x[..., None, :] * self.root).sum(-1)


class Student(eqx.Module):
    """Given the entries before it, each is a t with more degrees of freedom and a wider scale."""

    freedoms: Any
    affine: Affine

    def __call__(self, t: Any) -> Any:
        xp = namespace(t)
        logs = xp.log1p(t**2 / self.freedoms)
        widths = xp.exp((xp.cumsum(logs, -1) - logs) / 2) * xp.sqrt(
            self.freedoms[0] / self.freedoms
        )
        return self.affine(t * widths)


class Sticks(eqx.Module):
    """Dirichlet's law by stick breaking. Odds keep the digits of both pieces at each break."""

    def __call__(self, odds: Any) -> Any:
        xp, last = namespace(odds), np.arange(odds.shape[-1]) == odds.shape[-1] - 1
        logs = xp.log1p(odds)
        pieces = xp.exp(logs - xp.cumsum(logs, -1)) * xp.where(last, 1, odds / (1 + odds))
        return xp.maximum(pieces, xp.finfo(odds.dtype).tiny)


def _root(matrix: np.ndarray) -> np.ndarray:
    """A square root that serves a singular matrix too, whatever the units of its rows."""
    scales = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
    values, vectors = np.linalg.eigh(matrix / np.outer(scales, scales))
    return scales[:, None] * (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def is_joint_normal(thing: Any) -> bool:
    return type(thing).__name__ == "multivariate_normal_frozen"


def as_joint(thing: Any) -> tuple[list[Any], eqx.Module] | None:
    """Independent laws and the map from them, for SciPy's normal, Student and Dirichlet vectors."""
    kind = type(thing).__name__
    if is_joint_normal(thing):
        return [scipy.stats.norm()] * thing.dim, Affine(thing.mean, _root(thing.cov))
    if kind == "multivariate_t_frozen":
        freedoms, affine = thing.df + np.arange(thing.dim), Affine(thing.loc, _root(thing.shape))
        return [scipy.stats.t(each) for each in freedoms], Student(freedoms, affine)
    if kind == "dirichlet_frozen":
        alpha = np.asarray(thing.alpha, float)
        rests = np.cumsum(alpha[::-1])[::-1][1:]
        return [*map(scipy.stats.betaprime, alpha[:-1], rests), 0.0], Sticks()
    return None


def _quickest(one: Callable[..., Any], many: Callable[..., Any], *trial: Any) -> Callable[..., Any]:
    """`many` if it gives what `one` gives row by row on these arguments, and else that loop."""

    def row_by_row(*arguments: Any) -> np.ndarray:
        count = len(arguments[-1])
        return np.array([one(*jax.tree.map(lambda x, i=i: x[i], arguments)) for i in range(count)])

    truth = row_by_row(*trial)
    with contextlib.suppress(Exception):
        quick = many(*trial)
        if quick.shape == truth.shape and np.allclose(quick, truth, 1e-9, 0, equal_nan=True):
            return many
    return row_by_row


def _trial_noise(size: int) -> np.ndarray:
    """Its rows differ in number from its columns, so that a mistaken axis shows."""
    return np.random.RandomState(1).standard_normal((_TRIALS + (size == _TRIALS), size))


class Conditional:
    """Variables whose distribution is a user's function of the variables before them.

    The function takes a dict of those, or the ones that its arguments name. It is written for one
    point. It gets a whole batch, with each scalar as a column, if that gives the same values.

    Args:
        earlier: Makes that dict from normals, one row for each point.
        count: The normals that `earlier` takes.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: Any,
        earlier: Callable[[np.ndarray], Mapping[Any, Any]],
        count: int,
    ):
        self.function, self.label = function, label
        first = jax.tree.map(lambda x: x[0], earlier(np.zeros((1, count))))
        names = list(inspect.signature(function).parameters)
        self._names = names if set(names) <= set(first) else None
        self.shape: tuple[int, ...] = np.shape(self._law(first).quantile(-1, 0.5))
        noise = _trial_noise(count + int(np.prod(self.shape)))
        trial = earlier(noise[:, :count]), noise[:, count:]
        self._values = _quickest(self._one, self._many, *trial)
        if not np.all(np.isfinite(self(*trial))):
            raise ValueError(f"{label} has invalid parameters at some typical points.")

    def _law(self, given: Mapping[Any, Any]) -> Law:
        try:
            if self._names is None:
                law = self.function(given)
            else:
                law = self.function(**{name: given[name] for name in self._names})
        except Exception as error:
            annotate(error, f"{self.label} raised this. It can use only {list(given)}.")
            raise
        if not (hasattr(law, "isf") or hasattr(law, "iccdf")):
            raise ValueError(
                f"{self.label} returned {law!r}. It must return a distribution of one variable, "
                "such as `scipy.stats.norm(mean, scale)`. Arrays for parameters give an array."
            )
        return Law(law)

    def _one(self, given: Mapping[Any, Any], noise: np.ndarray) -> np.ndarray:
        return self._law(given).from_normal(noise.reshape(self.shape)).ravel()

    def _many(self, given: Mapping[Any, Any], noise: np.ndarray) -> np.ndarray:
        columns = jax.tree.map(lambda x: x[:, None] if x.ndim == 1 else x, given)
        return self._law(columns).from_normal(noise)

    def __call__(
        self, given: Mapping[Any, Any], noise: Float[np.ndarray, "points size"]
    ) -> Float[np.ndarray, "points size"]:
        return self._values(given, np.clip(noise, -REACH, REACH))


class CubeTransform:
    """A user's map from the unit cube, as dynesty and UltraNest take it, on standard normals.

    It may be written for one point or for a batch, and may work in place and return nothing.
    """

    def __init__(self, function: Callable[[np.ndarray], Any], dim: Any):
        if not isinstance(dim, numbers.Integral) or dim < 1:
            raise ValueError(
                f"`dim` is {dim!r}. A transform from the unit cube needs the cube's dimension, "
                "as in `dim=3`."
            )
        self.function, cube = function, scipy.special.ndtr(_trial_noise(int(dim)))
        try:
            self._values = _quickest(self._apply, self._apply, cube)
        except IndexError as error:  # It may take only batches, as in `cube[:, 0]`.
            try:
                self._values = _quickest(lambda u: self._apply(u[None])[0], self._apply, cube)
            except Exception:
                annotate(error, f"The transform raised this on a cube with `dim` {dim}.")
                raise error from None
        values = self._values(cube)
        if values.ndim != 2 or not np.all(np.isfinite(values)):
            raise ValueError(
                f"The transform returned {values[0]} for {cube[0]}. It must return a vector of "
                "finite numbers for each point of the unit cube."
            )
        self.size: int = values.shape[1]

    def _apply(self, cube: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            values = self.function(cube := np.array(cube))
            return np.atleast_1d(np.asarray(cube if values is None else values, float))

    def __call__(self, noise: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points size"]:
        cube = scipy.special.ndtr(np.clip(noise, -REACH, _LARGEST_ROUNDED))
        return self._values(cube) if len(cube) else np.zeros((0, self.size))
