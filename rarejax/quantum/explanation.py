"""Why shots fail: the numbers of faults in failures, the lightest, and their places."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..runner.fault_sets import Rows, cancelled, stacked
from .libraries import library
from .methods import Findings
from .problem import Problem

_LOCATIONS = 10
_OUTCOMES = {"DEPOLARIZE1": 3, "DEPOLARIZE2": 15, "HERALDED_ERASE": 4}

Place = tuple[str, str]  # A noise channel with its arguments, and where it acts.


def _probability(location: Any) -> float:
    """Of the one outcome of a channel that stim names."""
    instruction = location.instruction_targets
    if "PAULI_CHANNEL" not in instruction.gate:
        return sum(instruction.args) / _OUTCOMES.get(instruction.gate, 1)
    paulis = {t.gate_target.value: t.gate_target.pauli_type for t in location.flipped_pauli_product}
    index = 0
    for target in instruction.targets_in_range:
        index = 4 * index + "IXYZ".index(paulis.get(target.gate_target.value, "I"))
    return instruction.args[index - ("HERALDED" not in instruction.gate)]


def _place(location: Any) -> Place:
    """Passes through a loop are one place. Instructions are counted from 1, as stim does."""
    instruction = location.instruction_targets
    targets = (each.gate_target for each in instruction.targets_in_range)
    qubits = " ".join(
        str(target.qubit_value) for target in targets if target.qubit_value is not None
    )
    path = ".".join(str(frame.instruction_offset + 1) for frame in location.stack_frames)
    channel = f"{instruction.gate}({', '.join(f'{arg:g}' for arg in instruction.args)})"
    return channel, f"on {qubits}, instruction {path}"


def _causes(problem: Problem, faults: Iterable[int]) -> dict[int, dict[Place, float]]:
    """For each fault, the places in the circuit that can cause it, with their shares."""
    words = {fault: problem.model.words(fault) for fault in faults}
    found: dict[frozenset[str], dict[Place, float]] = {}
    if problem.source.circuit is not None and words:
        wanted = "\n".join(f"error(1) {text}" for text in set(words.values()))
        dem = library("stim").DetectorErrorModel(wanted)
        for error in problem.source.circuit.explain_detector_error_model_errors(dem_filter=dem):
            chances = collections.defaultdict[Place, float](float)
            for location in error.circuit_error_locations:
                chances[_place(location)] += _probability(location)
            total = sum(chances.values())
            terms = frozenset(str(term.dem_target) for term in error.dem_error_terms)
            found[terms] = {place: chance / total for place, chance in chances.items() if chance}
    return {
        fault: found.get(frozenset(text.split())) or {("error", text): 1.0}
        for fault, text in words.items()
    }


def _shares(cores: Rows) -> dict[int, float]:
    """Each failure's weight is divided equally among the faults that it needs."""
    present = cores >= 0
    weights = np.repeat(1 / np.maximum(present.sum(axis=1), 1), present.sum(axis=1))
    totals = np.bincount(cores[present], weights) / max(len(cores), 1)
    return {int(fault): float(totals[fault]) for fault in np.flatnonzero(totals)}


def _largest(shares: dict[str, float], name: str) -> list[dict[str, Any]]:
    order = sorted(shares, key=lambda text: (-shares[text], text))[:_LOCATIONS]
    return [{name: text, "share": round(shares[text], 4)} for text in order]


def explain(problem: Problem, found: Findings) -> dict[str, Any]:
    """Fields for JSON, or none if no failure was seen."""
    rows, cores = found.sample
    if not len(rows):
        return {}
    counts = np.bincount(np.sum(cancelled(rows) >= 0, axis=1)) / len(rows)
    candidates = stacked([found.lightest, cores])
    best = candidates[np.argmin(np.sum(candidates >= 0, axis=1))]
    lightest, shares = sorted(best[best >= 0].tolist()), _shares(cores)
    causes = _causes(problem, {*lightest, *shares})
    locations, channels = (collections.defaultdict[str, float](float) for _ in range(2))
    for fault, share in shares.items():
        for place, part in causes[fault].items():
            locations[" ".join(place)] += share * part
            channels[place[0]] += share * part
    return {
        "fault_counts": [
            {"faults": int(size), "share": round(float(counts[size]), 4)}
            for size in np.flatnonzero(counts)
        ],
        "lightest_failure": [
            {
                "flips": problem.model.words(fault),
                "location": " ".join(max(causes[fault], key=causes[fault].__getitem__)),
            }
            for fault in lightest
        ],
        "locations": _largest(locations, "location"),
        "channels": _largest(channels, "channel") if problem.source.circuit is not None else [],
        "listed_share": found.listed_share,
    }
