"""Arithmetic on logs of non-negative numbers, for JAX and NumPy arrays alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(x: Any) -> Any:
    """`jax.numpy` for device arrays, and NumPy, which keeps float64, for everything else."""
    return jnp if isinstance(x, jax.Array) else np


def log_sum(logs: Any, axis: int | None = None) -> Any:
    xp = namespace(logs)
    top = xp.max(logs, axis=axis, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0)
    with np.errstate(divide="ignore"):
        return xp.log(xp.sum(xp.exp(logs - top), axis=axis)) + xp.squeeze(top, axis)


def log_mean(logs: Any, axis: int | None = None) -> Any:
    count = logs.size if axis is None else logs.shape[axis]
    return log_sum(logs, axis) - float(np.log(count))


def log_ratio(top: Any, bottom: Any) -> Any:
    """`top - bottom`, where zero over anything is zero."""
    xp = namespace(top)
    return xp.where(top == -np.inf, -np.inf, top - xp.where(top == -np.inf, 0, bottom))


def effective_size(log_weights: Any, axis: int | None = None) -> Any:
    """Kish's effective number of samples; 0 if all weights vanish."""
    ratio = log_ratio(2 * log_sum(log_weights, axis), log_sum(2 * log_weights, axis))
    return namespace(log_weights).exp(ratio)
