"""Sum-product (Kschischang, Frey and Loeliger, 2001) and exact sampling on cycle-free graphs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from ..core.keys import host_generator
from ..core.logspace import log_ratio
from .model import as_logs


class FactorGraph:
    """f(x), a product of factors on variables 0, 1, …, with no cycle. Works on the host in float64.

    Args:
        factors: Pairs `(variables, table)`, where the table has one axis for each variable and
            holds non-negative weights. A variable may appear in any number of factors.
    """

    def __init__(self, factors: Sequence[tuple[Sequence[int], Any]]):
        self._scopes = [tuple(int(v) for v in variables) for variables, _ in factors]
        self._logs = [as_logs("table", table, are_logs=False) for _, table in factors]
        self._sizes = _sizes(self._scopes, self._logs)
        self._roots, self._order = _schedule(self._scopes, len(self._sizes))
        # Backward filtering: each factor becomes the law of its other variables given its parent.
        self._below = [np.zeros(size) for size in self._sizes]
        self._conditionals = list(self._logs)
        for factor, axis in reversed(self._order):
            scope, joint = self._scopes[factor], self._logs[factor]
            for i, variable in enumerate(scope):
                if i != axis:
                    joint = joint + _along(self._below[variable], i, len(scope))
            others = tuple(i for i in range(len(scope)) if i != axis)
            message = scipy.special.logsumexp(joint, others, keepdims=True) if others else joint
            self._conditionals[factor] = np.exp(log_ratio(joint, message))
            self._below[scope[axis]] = self._below[scope[axis]] + message.ravel()

    def log_partition(self) -> float:
        """log Z, the log of the sum of f."""
        return float(sum(scipy.special.logsumexp(self._below[root]) for root in self._roots))

    def marginals(self) -> list[np.ndarray]:
        """The distribution of each variable under f / Z."""
        return self._forward()[0]

    def factor_marginals(self) -> list[np.ndarray]:
        """The joint distribution of each factor's variables."""
        return self._forward()[1]

    def entropy(self) -> float:
        """H(X) in bits."""
        pairs = zip(self.factor_marginals(), self._logs, strict=True)
        mean_log = sum(np.sum(p[p > 0] * logs[p > 0]) for p, logs in pairs)
        return float(self.log_partition() - mean_log) / math.log(2)

    def sample(self, key: Any, count: int) -> np.ndarray:
        """`count` independent exact draws from f / Z, one a row."""
        random = host_generator(key)
        draws = np.zeros((count, len(self._sizes)), int)

        def pick(chances: np.ndarray) -> np.ndarray:
            edges = np.cumsum(chances, axis=-1)
            return np.sum(edges < (1 - random.random((count, 1))) * edges[..., -1:], axis=-1)

        for root in self._roots:
            draws[:, root] = pick(self._root_law(root))
        for factor, axis in self._order:
            others = list(self._scopes[factor])
            parent, table = others.pop(axis), np.moveaxis(self._conditionals[factor], axis, 0)
            if others:
                chosen = pick(table.reshape(len(table), -1)[draws[:, parent]])
                draws[:, others] = np.transpose(np.unravel_index(chosen, table.shape[1:]))
        return draws

    def _root_law(self, root: int) -> np.ndarray:
        if np.all(self._below[root] == -np.inf):
            raise ValueError("f is zero everywhere, so it has no distribution.")
        return scipy.special.softmax(self._below[root])

    def _forward(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        singles = {root: self._root_law(root) for root in self._roots}
        joints = list(self._conditionals)
        for factor, axis in self._order:
            scope = self._scopes[factor]
            joints[factor] = joints[factor] * _along(singles[scope[axis]], axis, len(scope))
            for i, variable in enumerate(scope):
                singles[variable] = np.einsum(joints[factor], range(len(scope)), [i])
        return [singles[variable] for variable in range(len(self._sizes))], joints


def _along(vector: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return vector.reshape([-1 if i == axis else 1 for i in range(ndim)])


def _sizes(scopes: list[tuple[int, ...]], tables: list[np.ndarray]) -> list[int]:
    sizes: dict[int, int] = {}
    for scope, table in zip(scopes, tables, strict=True):
        if not 0 < len(set(scope)) == len(scope) == table.ndim:
            raise ValueError(
                f"The factor on {scope} has a table of shape {table.shape}. "
                "List each variable once, and give the table one axis for each."
            )
        for variable, size in zip(scope, table.shape, strict=True):
            if sizes.setdefault(variable, size) != size:
                raise ValueError(
                    f"Variable {variable} has both {sizes[variable]} and {size} values."
                )
    if sorted(sizes) != list(range(len(sizes))):
        raise ValueError(f"The variables are {sorted(sizes)}. Number them from 0, with no gaps.")
    return [sizes[variable] for variable in range(len(sizes))]


def _schedule(scopes: list[tuple[int, ...]], count: int) -> tuple[list[int], list[tuple[int, int]]]:
    """A root for each tree, and the factors from the roots out, each with its parent's axis."""
    touching: list[list[int]] = [[] for _ in range(count)]
    for factor, scope in enumerate(scopes):
        for variable in scope:
            touching[variable].append(factor)
    roots, order, reached = [], {}, set()
    for root in range(count):
        if root in reached:
            continue
        roots.append(root)
        reached.add(root)
        pending = [root]
        while pending:
            parent = pending.pop()
            for factor in (f for f in touching[parent] if f not in order):
                order[factor] = scopes[factor].index(parent)
                children = [v for v in scopes[factor] if v != parent]
                if reached.intersection(children):
                    raise ValueError(
                        f"The factor on {scopes[factor]} closes a cycle, so sum-product is not "
                        "exact. Merge the cycle's factors, or use a `Grid`."
                    )
                reached.update(children)
                pending += children
    return roots, list(order.items())
