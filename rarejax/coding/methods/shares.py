"""Which patterns are to blame for a rate."""

import collections
import math
from typing import Any

import numpy as np

from ...auto.tally import Tally
from ...core.estimate import Estimate
from ...core.logspace import log_ratio
from ...proposals.components import Components
from ..codes.patterns import Pattern
from ..search.pattern_finder import PatternFinder

_LEAST_SHARE = 1e-4  # A smaller class would only lengthen the list.


def explained(
    fer: Estimate, tally: Tally, finder: PatternFinder, components: Components
) -> tuple[tuple[Pattern, ...], dict[str, Any]]:
    """Each pattern with the share of `fer` that its components drew, and the fields for JSON."""
    log_parts = tally.log_sums - math.log(max(tally.covered.replicas, 1))
    patterns = finder.patterns(components, np.exp(log_ratio(log_parts, fer.log_value)))
    fields = {"classes": class_shares(patterns), "mixture_variance": tally.mixture_variance}
    return tuple(patterns), fields


def class_shares(patterns: list[Pattern]) -> list[dict[str, float]]:
    """The (a, b) classes that have a share, largest first."""
    classes = collections.defaultdict(list)
    for pattern in patterns:
        classes[pattern.shape].append(pattern.share or 0.0)
    rows = [{"a": a, "b": b, "count": len(s), "share": sum(s)} for (a, b), s in classes.items()]
    return sorted(
        (row for row in rows if row["share"] > _LEAST_SHARE), key=lambda row: -row["share"]
    )
