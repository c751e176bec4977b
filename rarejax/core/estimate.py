"""`Estimate`: a value with its error, cost and status."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import ArrayLike

from .cost import Cost
from .logspace import log_ratio, log_sum, namespace
from .status import CAUSES, EXPLANATIONS, NONE, Objection

_MIN_EFFECTIVE_REPLICAS = 10
_MAX_SHARE = 0.2
_SHOWN = 8  # Members of a batch that its `repr` lists.


class AbstractDetails(eqx.Module):
    """A method's own diagnostics. Fields are sums, so that chunks merge by addition."""

    def merge(self, other: Self) -> Self:
        return jax.tree.map(operator.add, self, other)

    def objections(self, estimate: "Estimate") -> Objection:
        """What these diagnostics hold against the estimate. Runs on the host."""
        return NONE

    def explanation(self, objection: Objection, estimate: "Estimate") -> str | None:
        """What led to one of those objections and what would help, if it knows more than usual."""
        advice = self.advice(estimate) if objection in CAUSES else None
        return advice and f"{CAUSES[objection]} {advice}"

    def advice(self, estimate: "Estimate") -> str | None:
        """What would cut the error faster than more replicas would, if anything."""
        return None

    def rows(self, estimate: "Estimate") -> list[dict[str, Any]]:
        """The diagnostics as a table, usually with a row for each step or stage."""
        return getattr(self, "table", list)()


class Estimate(eqx.Module):
    """The mean of independent, non-negative replicas.

    A functional estimator returns one that holds JAX arrays, and works under `jit` and `vmap`. A
    pooled one holds Python floats and integers. `status`, `warnings` and the intervals are
    computed on the host, so read them outside `jit`. `vmap` gives a batch, which is a sequence of
    estimates.
    """

    log_value: Any
    moments: Any  # The 2nd, 3rd and 4th central moments of replica / value.
    replicas: Any
    survivors: Any  # Replicas above zero.
    log_largest: Any
    calls: Any = 0
    work: Any = 0  # In the model's own unit, such as decoder iterations.
    flags: Any = 0  # The `Objection`s raised while running.
    log_ceiling: Any = math.inf  # No replica can exceed this; it gives the bound when all die.
    losses: tuple["Estimate", ...] = ()  # Expectations of the event's losses, such as bit errors.
    details: AbstractDetails | None = None
    log_floor: Any = -math.inf  # Known from a part of the value; no interval reaches below it.
    binary: bool = eqx.field(static=True, default=False)  # Every replica is 0 or 1.

    @staticmethod
    def from_replicas(
        log_values: Any,
        cost: Cost | None = None,
        *,
        log_losses: Any = None,
        counted: Any = None,
        **fields: Any,
    ) -> "Estimate":
        """Summarize the logs of replicas. One that died is `-inf`, and must not be left out.

        `log_losses` has a row for each replica. Replicas where `counted` is false are ignored.
        """
        xp = namespace(log_values)
        counted = xp.ones(log_values.shape, bool) if counted is None else counted
        broken = counted & ~(log_values < np.inf)
        logs = xp.where(counted & ~broken, log_values, -np.inf)
        count = xp.sum(counted)
        size = xp.maximum(count, 1).astype(logs.dtype)
        log_value = log_sum(logs) - xp.log(size)
        excess = xp.where(counted, xp.expm1(log_ratio(logs, log_value)), 0)
        nan = xp.any(broken)
        if cost is not None:
            cost = cost.total()
            nan = nan | (cost.nans > 0)
            fields = {"calls": cost.calls, "work": cost.work, **fields}
        fields["flags"] = fields.get("flags", 0) | (nan * int(Objection.NAN))
        if log_losses is not None:
            fields["losses"] = tuple(
                Estimate.from_replicas(column, counted=counted) for column in log_losses.T
            )
        moments = xp.stack([xp.sum(excess**order) / size for order in (2, 3, 4)])
        return Estimate(log_value, moments, count, xp.sum(logs > -np.inf), xp.max(logs), **fields)

    @staticmethod
    def from_error(log_value: Any, rel_error: Any, replicas: Any, **fields: Any) -> "Estimate":
        """An estimate that is not a plain mean, as if it were one of `replicas` normal ones."""
        xp = namespace(log_value)
        spread = xp.where(log_value > -np.inf, rel_error**2 * (replicas - 1), 0.0)
        moments = xp.stack([spread, 0 * spread, 3 * spread**2])
        survivors = xp.where(log_value > -np.inf, replicas, 0)
        log_largest = log_value + xp.log1p(xp.sqrt(spread))
        return Estimate(log_value, moments, replicas, survivors, log_largest, **fields)

    @staticmethod
    def nothing(**fields: Any) -> "Estimate":
        """The result of a run that ended before its first replica did."""
        return Estimate(-math.inf, np.zeros(3), 0, 0, -math.inf, **fields)

    @property
    def value(self) -> Any:
        """`exp(log_value)`, which may overflow or underflow where the log does not."""
        if isinstance(self.log_value, jax.core.Tracer):
            return jax.numpy.exp(self.log_value)
        with np.errstate(over="ignore"):
            return _plain(np.exp(np.asarray(self.log_value, np.float64)))

    @property
    def rel_error(self) -> Any:
        """One standard error over the value. Infinite if there is nothing to measure it by."""
        xp = namespace(self.log_value)
        count = self.replicas * 1.0
        error = xp.sqrt(self.moments[..., 0] / xp.maximum(count - 1, 1))
        if self.binary:  # All ones leave a doubt of about one count.
            error = xp.maximum(error, 1 / xp.maximum(count, 1))
        return _plain(xp.where((self.survivors > 0) & (count > 1), error, np.inf))

    @property
    def effective_replicas(self) -> Any:
        """Kish's effective sample size of the replicas."""
        return self.replicas * (self.survivors > 0) / (1 + self.moments[..., 0])

    @property
    def largest_share(self) -> Any:
        """The largest replica's share of the sum."""
        xp = namespace(self.log_value)
        share = xp.exp(log_ratio(self.log_largest, self.log_value))
        return share / xp.maximum(self.replicas * 1.0, 1)

    @property
    def degrees_of_freedom(self) -> Any:
        """Of the standard error. Heavy tails make it fewer than the replicas would suggest."""
        second, _, fourth = np.moveaxis(np.asarray(self.moments, np.float64), -1, 0)
        count = np.asarray(self.replicas, np.float64)
        spread = np.maximum(fourth - second**2, 2 * second**2) + 1e-300
        return np.maximum((count - 1) * (2 * second**2 + 1e-300) / spread, 1)

    def log_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Logs of the ends of a confidence interval. With no events it is an upper bound.

        Counts get Clopper and Pearson's exact interval. Everything else gets Student's interval on
        the log scale, which leans upwards as the errors of rare-event estimates do.
        """
        if not 0 < level < 1:
            raise ValueError(f"`level` is {level}, outside (0, 1). For 95 %, pass 0.95.")
        count, hits, centre, error, ceiling = (
            np.asarray(x, np.float64)
            for x in (
                self.replicas,
                self.survivors,
                self.log_value,
                self.rel_error,
                self.log_ceiling,
            )
        )
        tail = (1 - level) / 2
        with np.errstate(all="ignore"):
            if self.binary:
                low = np.log(scipy.special.betaincinv(hits, count - hits + 1, tail))
                high = np.log(scipy.special.betaincinv(hits + 1, count - hits, 1 - tail))
                high = np.where(hits < count, high, 0.0)
            else:
                rounding = 2.0**-22 * (1 + np.abs(centre))
                reach = scipy.special.stdtrit(self.degrees_of_freedom, 1 - tail) * error + rounding
                low, high = centre - reach, np.minimum(centre + reach, np.maximum(ceiling, centre))
                low = np.maximum(low, np.asarray(self.log_floor, np.float64))
            bound = ceiling + np.log(-np.expm1(np.log1p(-level) / count))
        return _plain(np.where(hits > 0, low, -np.inf)), _plain(np.where(hits > 0, high, bound))

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The ends of `log_interval`, as plain numbers."""
        with np.errstate(over="ignore"):
            low, high = (_plain(np.exp(end)) for end in self.log_interval(level))
        return low, high

    @property
    def objections(self) -> Objection:
        """For a batch, those against any of its members."""
        if self._is_batch:
            return functools.reduce(operator.or_, (one.objections for one in self), NONE)
        found = Objection(int(self.flags))
        count = int(self.replicas)
        if int(self.survivors) == 0:
            found |= Objection.NO_EVENTS
        elif not (self.binary or Objection.UNRESOLVED in found) and (
            count < 4
            or self.effective_replicas < min(_MIN_EFFECTIVE_REPLICAS, count / 2)
            or self.largest_share > max(_MAX_SHARE, 3 / count)
        ):
            found |= Objection.FEW_EVENTS
        return found if self.details is None else found | self.details.objections(self)

    @property
    def status(self) -> Any:
        """`"ok"`, or the name of the gravest objection. A batch gives an array of them."""
        if self._is_batch:
            return np.array([one.status for one in self])
        return next((objection.label for objection in self.objections), "ok")

    @property
    def warnings(self) -> tuple[Any, ...]:
        """Every objection, with what to do about it. A batch gives those of each member."""
        if self._is_batch:
            return tuple(one.warnings for one in self)
        own = (self.details or AbstractDetails()).explanation
        return tuple(f"{x.label}: {own(x, self) or EXPLANATIONS[x]}" for x in self.objections)

    def table(self) -> list[dict[str, Any]]:
        """The method's diagnostics, with a row for each step or stage if it has those."""
        if self._is_batch:
            raise ValueError("A batch has no one table. Index it, or pool it by `Estimate.pool`.")
        host = self.on_host()
        return [] if host.details is None else host.details.rows(host)

    def explain(self) -> str:
        """Why the error is what it is: the result, its table, and what would help, as text."""
        rows, host = self.table(), self.on_host()
        cells = (
            [list(rows[0]), *([f"{x:.4g}" for x in row.values()] for row in rows)] if rows else []
        )
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = ["  ".join(map(str.rjust, line, widths)) for line in cells]
        advice = host.details and host.details.advice(host)
        usual = f"{host.effective_replicas:.1f} of {host.replicas:,} replicas are effective."
        remarks = host.warnings or [advice or f"{usual} More of them would cut the error."]
        return "\n".join([repr(host), *table, *remarks])

    @property
    def _is_batch(self) -> bool:
        return np.ndim(self.log_value) > 0

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not self._is_batch:
            raise TypeError("This is one estimate, not a batch such as `jax.vmap` makes.")
        return len(self.log_value)

    def __getitem__(self, where: Any) -> Self:
        """Members of a batch, by a number, a slice or a mask."""
        if isinstance(where, int) and not -len(self) <= where < len(self):
            raise IndexError(f"There is no member {where} in a batch of {len(self)} estimates.")
        return jax.tree.map(lambda leaf: leaf[where] if np.ndim(leaf) else leaf, self)

    def __iter__(self) -> Iterator[Self]:
        return map(jax.device_get(self).__getitem__, range(len(self)))

    def replace(self, **fields: Any) -> "Estimate":
        # Equinox's constructor takes longer than a small batch, and the host calls this often.
        if unknown := fields.keys() - vars(self).keys():
            raise TypeError(f"An Estimate has no field {unknown.pop()!r}.")
        new = object.__new__(type(self))
        vars(new).update(vars(self), **fields)
        return new

    def objecting(self, objection: Objection, when: ArrayLike = True) -> "Estimate":
        """The same estimate with one more objection, if `when` holds."""
        return self.replace(flags=self.flags | (when * int(objection)))

    def charged(self, cost: Cost) -> "Estimate":
        """The same estimate, with the cost of work that went into it, such as tuning."""
        more = self.replace(calls=self.calls + cost.calls, work=self.work + cost.work)
        return more.objecting(Objection.NAN, cost.nans > 0)

    def scaled(self, log_factor: Any) -> "Estimate":
        """The estimate of this quantity times a known constant."""
        return self.replace(
            log_value=self.log_value + log_factor,
            log_largest=self.log_largest + log_factor,
            log_ceiling=self.log_ceiling + log_factor,
            log_floor=self.log_floor + log_factor,
            losses=tuple(loss.scaled(log_factor) for loss in self.losses),
            binary=False,
        )

    def on_host(self) -> "Estimate":
        """The same estimate in float64 and Python integers, which do not wrap."""

        def widen(leaf: Any) -> Any:
            leaf = np.asarray(leaf)
            return _plain(leaf.astype(np.float64 if leaf.dtype.kind == "f" else np.int64))

        return jax.tree.map(widen, self)

    @staticmethod
    def pool(estimates: Iterable["Estimate"]) -> "Estimate":
        """Join independent runs of one estimator, in a list or a batch, as if they were one run."""
        parts = [Estimate.pool(one) if one._is_batch else one.on_host() for one in estimates]
        if not parts:
            raise ValueError("Cannot pool an empty list of estimates.")
        return _pool(parts)

    def __repr__(self) -> str:
        if isinstance(self.log_value, jax.core.Tracer):
            return f"Estimate(log_value={self.log_value!r})"
        if self._is_batch:
            lines = [*map(repr, self[:_SHOWN]), *["..."] * (len(self) > _SHOWN)]
            return "\n".join([f"A batch of {len(self)} estimates:", *lines]).replace("\n", "\n  ")
        low, high = (format_log(float(end)) for end in self.log_interval())
        value = f"{format_log(float(self.log_value))} ± {100 * float(self.rel_error):.2g} %"
        body = f"{value}, 95 % in [{low}, {high}]" if self.survivors else f"0, 95 % below {high}"
        return f"Estimate({body}, {int(self.calls):,} calls, status={self.status!r})"


def _pool(parts: list[Estimate]) -> Estimate:
    live = [part for part in parts if part.replicas] or parts[:1]
    counts = np.array([part.replicas for part in live], np.float64)
    shares = np.maximum(counts, 1) / max(counts.sum(), 1)
    logs = np.array([part.log_value for part in live])
    log_value = float(log_sum(logs + np.log(shares)))
    scale = np.exp(log_ratio(logs, log_value))
    shift = scale - 1
    m2, m3, m4 = (np.array([p.moments[i] for p in live]) * scale ** (i + 2) for i in range(3))
    moments = [
        m2 + shift**2,
        m3 + 3 * shift * m2 + shift**3,
        m4 + 4 * shift * m3 + 6 * shift**2 * m2 + shift**4,
    ]
    details = live[0].details
    for part in live[1:]:
        same = details is not None and type(part.details) is type(details)
        details = details.merge(part.details) if same else None  # type: ignore[union-attr,arg-type]
    return Estimate(
        log_value,
        np.array(moments) @ shares,
        sum(part.replicas for part in live),
        sum(part.survivors for part in live),
        max(part.log_largest for part in live),
        calls=sum(part.calls for part in parts),
        work=sum(part.work for part in parts),
        flags=int(np.bitwise_or.reduce([part.flags for part in parts])),
        log_ceiling=max(part.log_ceiling for part in live),
        losses=tuple(_pool(list(c)) for c in zip(*(part.losses for part in live), strict=True)),
        details=details,
        binary=all(part.binary for part in live),
    )


def _plain(x: Any) -> Any:
    """A NumPy scalar as a Python one; anything else as it is."""
    return x.item() if isinstance(x, np.ndarray | np.generic) and x.ndim == 0 else x


def format_log(log_value: float, digits: int = 3) -> str:
    """`exp(log_value)` in scientific notation, even beyond the range of a float."""
    if not math.isfinite(log_value):
        return "0" if log_value < 0 else str(log_value)
    exponent = math.floor(log_value / math.log(10))
    mantissa, carry = f"{math.exp(log_value - exponent * math.log(10)):.{digits}e}".split("e")
    return f"{mantissa}e{exponent + int(carry):+03d}"
