"""Which of two designs is better, and by how much, in one call."""

import dataclasses
import functools
import math
import operator
import os
from collections.abc import Iterator, Mapping
from typing import Any

import jax.random as jr
import numpy as np

from ...core.callbacks import original_errors
from ...core.estimate import Estimate
from ...core.status import Objection
from ...core.tracing import host_driver
from ...runner.results import probability_fields, store
from ..channels.operating_point import SCALES, OperatingPoint
from ..codes.polar import PolarCode
from ..decoding.receiver import Receiver
from ..files.load import POLAR_OPTIONS, load_code
from ..joint import named_losses
from ..problem import Problem
from ..rates import one_line_only, requested
from ..request import Request, refuse_several_limits
from ..results.comparison import KIND, Comparison
from ..results.error_rate import ErrorRate
from ..results.parts import minor_part
from ..sweep import Runs, running
from .disagreement import SIDES, disagreements
from .ratio import Ratio, paired_ratio, separate_ratio
from .shared import LEAST_SHARE, SharedRun
from .target import rate_at_target

_LEVELS = (*SCALES, "channel")
_MIN_SUM_ONLY = ("scale", "offset", "bits", "step", "weights")
_OF_BOTH = ("rel_error", "max_frames", "max_seconds", "out", "progress", "target_fer")
# A run checks for missed failures only to its own error. So the union's may be at most this many
# times the ratio's.
_UNION_SLACK = 2.0
_SEARCH_ERROR = 0.1  # For the two searches for a target, if a paired run will then give the gap.
_FAR_APART = "one rate is over ten times the other"


@host_driver()
def compare(key: Any, code: Any, *, versus: Mapping[str, Any], **options: Any) -> Comparison:
    """`comparisons` at one noise level, or at one target.

    >>> compare(0, "tanner:155", ebn0_db=7, versus={"iterations": 20}).ratio  # doctest: +SKIP
    """
    one_line_only(options, "compare", "comparisons")
    (result,) = comparisons(key, code, versus=versus, **options)
    return result


@host_driver()
def comparisons(
    key: Any,
    code: Any,
    *,
    versus: Mapping[str, Any],
    rel_error: float = 0.05,
    out: str | os.PathLike | None = None,
    **options: Any,
) -> Iterator[Comparison]:
    """The second design's frame error rate over the first's, at each noise level.

    Both decode the same noise if they can, which gives the ratio a far smaller error than two
    runs would. With `target_fer`, a result also has the gap between the two in dB.

    Args:
        versus: The settings in which the second design differs; its `code` may be one. None
            restores a default. Options of the first decoder that the second lacks are dropped.
        rel_error: The standard error of the ratio, over the ratio.
        out: A file for results and checkpoints, from which the same call resumes.
        options: The first design, and the limits, as for `error_rates`.
    """
    if shared := [name for name in _OF_BOTH if name in versus]:
        raise ValueError(f"`{shared[0]}` applies to both designs, so it cannot be in `versus`.")
    if "target_fer" in options and any(name in versus for name in _LEVELS):
        raise ValueError("`target_fer` finds each design's Eb/N0, so `versus` cannot set a level.")
    for settings in (options, versus):
        refuse_several_limits(settings.get("iterations"), "A comparison")
    if isinstance(options.get("channel"), Iterator):  # Both designs read it.
        options["channel"] = list(options["channel"])
    code = load_code(code)
    other_code, other = _second_design(code, options, versus)
    first = requested(key, code, rel_error=rel_error, out=out, **options)
    second = requested(key, other_code, rel_error=rel_error, out=out, **other)
    if len(second.points) not in (1, len(first.points)):
        raise ValueError(
            f"The first design has {len(first.points)} noise levels and the second "
            f"{len(second.points)}. Give the second as many, or one."
        )
    if "send" not in options | other:
        first, second = _sending_alike(first, second)
    return _run(first, second, out)


def _second_design(
    code: Any, options: Mapping[str, Any], versus: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    changes = dict(versus)
    code, dropped = load_code(changes.pop("code", code)), set[str]()
    if any(name in changes for name in _LEVELS):
        dropped |= set(_LEVELS)
    if not isinstance(code, PolarCode):
        dropped |= set(POLAR_OPTIONS)
    if "decoder" in changes and changes["decoder"] != options.get("decoder"):
        dropped |= {"decoder_options", *_MIN_SUM_ONLY * (changes["decoder"] != "min-sum")}
    if changes.get("weights") is not None:  # They take the place of these.
        dropped |= {"scale", "offset"}
    merged = {name: x for name, x in options.items() if name not in dropped} | changes
    merged = {name: x for name, x in merged.items() if x is not None}
    decoder = merged.get("decoder", "scl" if isinstance(code, PolarCode) else code.default_decoder)
    kept = {"decoder", "info_bits", *Receiver(decoder, bits=merged.get("bits")).used, *changes}
    unused = {field.name for field in dataclasses.fields(Receiver)} - kept
    return code, {name: x for name, x in merged.items() if name not in unused}


def _sending_alike(first: Request, second: Request) -> tuple[Request, Request]:
    """If one decoder turned out to need random words, both get them, so that they can be paired."""
    sides = first, second
    if first.code.digest != second.code.digest or not any(x.events[0].encoder for x in sides):
        return sides
    if any(side.events[0].decoder.traits().needs_zero_word for side in sides):
        return sides
    reason = "the other decoder needs them"
    return first.with_random_words(reason), second.with_random_words(reason)


def _run(first: Request, second: Request, out: str | os.PathLike | None) -> Iterator[Comparison]:
    with running(out) as runs:
        pair = _Pair(runs, first, second)
        places: list[Any] = first.targets or first.points
        for i, place in enumerate(places):
            if isinstance(place, OperatingPoint):
                other = second.points[i % len(second.points)]
                found, levels = pair.at(place, other), (place.fields, other.fields)
            else:
                found, levels = pair.at_target(place), ({"target_fer": place},) * 2
            journal = runs.journal({KIND: [first.identity(levels[0]), second.identity(levels[1])]})
            store(journal, KIND, found.stored_fields())
            journal.flush()
            yield found
            if runs.stopped:
                return


def _is_far(ratio: Ratio) -> bool:
    return not abs(ratio.log_value) <= -math.log(LEAST_SHARE)


def _error_of(union: Estimate) -> float:
    """That of the ratio, or none if a paired run should not go on."""
    ratio = paired_ratio(union)
    return 0.0 if _is_far(ratio) else max(ratio.rel_error, union.rel_error / _UNION_SLACK)


def _verdict(sides: tuple[ErrorRate, ErrorRate]) -> tuple[str, list[str]]:
    """The graver status, and the warnings of both. One that only a side has names that side."""
    objections = functools.reduce(operator.or_, (side.fer.objections for side in sides))
    unsolved = [side.status for side in sides if side.status != side.fer.status]
    warnings = [text for text in sides[0].warnings if text in sides[1].warnings]
    for name, side in zip(("first", "second"), sides, strict=True):
        warnings += [
            f"{text} (the {name} design)" for text in side.warnings if text not in warnings
        ]
    return next(iter([*unsolved, *(each.label for each in objections)]), "ok"), warnings


def _comparison(
    sides: tuple[ErrorRate, ErrorRate], ratio: Ratio | None, paired: bool, **explanation: Any
) -> Comparison:
    numbers: Any = None, None, None
    if ratio is not None:
        with np.errstate(over="ignore"):
            value, *ends = np.exp([ratio.log_value, *ratio.log_interval]).tolist()
        numbers = value if math.isfinite(value) else None, ratio.rel_error, tuple(ends)
    run = sides[:1] if paired else sides
    cost = sum(side.fer.calls for side in run), sum(side.seconds for side in run)
    fields: Any = *sides, *numbers, paired, *_verdict(sides), *cost, explanation
    return Comparison(*fields)


def _charged(found: Comparison, *others: Comparison) -> Comparison:
    return dataclasses.replace(
        found,
        frames=sum(each.frames for each in (found, *others)),
        seconds=sum(each.seconds for each in (found, *others)),
    )


@dataclasses.dataclass(frozen=True)
class _Pair:
    runs: Runs
    first: Request
    second: Request

    def _why_unpaired(self, point: OperatingPoint, other: OperatingPoint) -> str | None:
        first, second = self.first.settings(point), self.second.settings(other)
        for reason, names in (
            ("the codes differ", ("matrix_sha256", "rate")),
            (
                "the channels differ",
                ("channel", "sigma", "modulation", "real_symbols", *SCALES[3:]),
            ),
            ("the channels differ", ("channel_sha256",)),
            ("the words that are sent differ", ("send",)),
            ("the methods differ", ("requested_method",)),
        ):
            if any(first.get(name) != second.get(name) for name in names):
                return reason
        return None

    def at(self, point: OperatingPoint, other: OperatingPoint) -> Comparison:
        if reason := self._why_unpaired(point, other):
            return self._separately(point, other, reason)
        found, far = self._together(point)
        if not far or self.runs.stopped:
            return found
        return _charged(self._separately(point, other, _FAR_APART), found)

    def _separately(self, point: OperatingPoint, other: OperatingPoint, reason: str) -> Comparison:
        error = self.first.limits.rel_error / math.sqrt(2)
        first = self.runs.at(self.first.aiming_at(error), point)
        request = self.second.independent().aiming_at(error)
        if self.runs.stopped:
            nothing = Estimate.nothing(log_ceiling=0.0).objecting(Objection.INTERRUPTED)
            second = ErrorRate(nothing, nothing, first.method, 0.0, request.settings(other), {})
        else:
            second = self.runs.at(request, other)
        ratio = separate_ratio(first.fer, second.fer)
        return _comparison((first, second), ratio, False, unpaired_reason=reason)

    def _together(self, point: OperatingPoint) -> tuple[Comparison, bool]:
        """The comparison on the same noise, and whether the rates are too far apart for that."""
        run, fields = SharedRun(self.runs, (self.first, self.second), point), dict[str, Any]()
        with run.budget() as budget, original_errors():
            union = (found := run.find(budget, _error_of)).fer
            ratio = paired_ratio(union) if union.survivors else separate_ratio(union, union)
            if union.survivors and not _is_far(ratio):
                pair = named_losses(union.losses)[1]
                for name in SIDES:
                    part = minor_part(union, getattr(pair, name))
                    fields |= probability_fields(part, f"{name}_fer", f"{name}_fer_")
                if pair.only_one.survivors and not budget.exhausted:
                    key = jr.fold_in(jr.fold_in(self.first.key, 3), point.number)
                    problem = Problem(self.first.code, run.event())
                    explain = functools.partial(disagreements, key, problem, found, budget)
                    fields |= budget.remembered("disagreements", explain)
            spent = union.replace(calls=budget.calls, work=budget.work)
            first, second = run.rates(dataclasses.replace(found, fer=spent), budget)
        far = bool(union.survivors) and _is_far(ratio)
        return _comparison((first, second), ratio, True, **fields), far

    def _searches(self, target: float, rel_error: float, reason: str | None) -> Comparison:
        """Each design's Eb/N0, by independent searches."""
        first = rate_at_target(self.runs, self.first.aiming_at(rel_error), target)
        second = rate_at_target(self.runs, self.second.independent().aiming_at(rel_error), target)
        found = _comparison((first, second), None, False, unpaired_reason=reason)
        if first.ebn0_db is None or second.ebn0_db is None:
            return found
        error = math.hypot(*(side.explanation["ebn0_db_error"] for side in (first, second)))
        reach = math.hypot(
            *(np.ptp(side.explanation["ebn0_db_interval"]) / 2 for side in (first, second))
        )
        return _with_gap(found, second.ebn0_db - first.ebn0_db, error, reach)

    def at_target(self, target: float) -> Comparison:
        """If the curves are close, a paired ratio over the second's slope is the sharper gap."""
        rel_error = self.first.limits.rel_error
        reason = self._why_unpaired(self.first.point_at(0), self.second.point_at(0))
        if reason is None:
            loose = self._searches(target, max(rel_error, _SEARCH_ERROR), _FAR_APART)
            if loose.gap_db is None or self.runs.stopped:
                return dataclasses.replace(loose, explanation={})
            slope = loose.second.explanation["decades_per_db"] * math.log(10)
            if abs(loose.gap_db) * slope <= -math.log(LEAST_SHARE):
                return self._sharpened(loose, slope)
        return self._searches(target, rel_error / math.sqrt(2), reason or _FAR_APART)

    def _sharpened(self, searches: Comparison, slope: float) -> Comparison:
        assert searches.first.ebn0_db is not None
        paired, far = self._together(self.first.point_at(round(searches.first.ebn0_db, 3)))
        if far or not (paired.ratio and paired.ratio_interval and paired.ratio_rel_error):
            return _charged(searches, paired)
        found = dataclasses.replace(
            _charged(searches, paired),
            **{
                name: getattr(paired, name)
                for name in ("ratio", "ratio_rel_error", "ratio_interval")
            },
            paired=True,
            status=searches.status if paired.status == "ok" else paired.status,
            warnings=list(dict.fromkeys(searches.warnings + paired.warnings)),
            explanation=paired.explanation,
        )
        gap = math.log(paired.ratio) / slope
        by_slope = gap * searches.second.explanation["decades_per_db_rel_error"]
        error = math.hypot(paired.ratio_rel_error / slope, by_slope)
        reach = math.hypot(math.log(paired.ratio_interval[1] / paired.ratio) / slope, 2 * by_slope)
        return _with_gap(found, gap, error, reach) if error < (found.gap_db_error or 0) else found


def _with_gap(found: Comparison, gap: float, error: float, reach: float) -> Comparison:
    interval = gap - reach, gap + reach
    return dataclasses.replace(found, gap_db=gap, gap_db_error=error, gap_db_interval=interval)
