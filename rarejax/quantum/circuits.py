"""Reading a stim circuit or a detector error model, and refusing one that has no rate."""

import collections
import dataclasses
import itertools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .libraries import library

# With `repeat` unrolled. A surface code of distance 25 has 3e5 faults and 3e5 targets.
MOST_TARGETS = 20_000_000
MOST_DETECTORS = 1_000_000
MOST_OBSERVABLES = 10_000
CHANNEL_TAG = "rarejax channel "  # Then the channel's number and the outcome's.
_DISJOINT = (
    "PAULI_CHANNEL_1",
    "PAULI_CHANNEL_2",
    "HERALDED_ERASE",
    "HERALDED_PAULI_CHANNEL_1",
    "E",
    "ELSE_CORRELATED_ERROR",
)


@dataclasses.dataclass(frozen=True)
class Source:
    """A circuit, if there is one, and a flat model whose errors have exactly its law."""

    circuit: Any
    dem: Any
    name: str

    def for_decoder(self, decompose: bool) -> Any:
        """The model that sinter would hand to a decoder. Only its priors may be approximate."""
        if self.circuit is None:
            return self.dem
        return self.circuit.detector_error_model(
            decompose_errors=decompose, approximate_disjoint_errors=True
        )

    def noise(self) -> float:
        """The probability that is written most often, by which a plot can order circuits."""
        counts = collections.Counter[float]()
        if self.circuit is None:
            counts.update(each.args_copy()[0] for each in self.dem if each.type == "error")
        else:
            gates = library("stim").gate_data()
            for each, repeats in _instructions(self.circuit):
                if gates[each.name].is_noisy_gate or each.name.startswith("HERALDED"):
                    counts[sum(each.gate_args_copy())] += repeats * len(each.targets_copy())
        del counts[0]
        return max(counts, key=counts.__getitem__, default=0.0)


def first_line(error: Exception) -> str:
    """stim goes on for many lines."""
    return str(error).strip().split("\n")[0].rstrip(".")[:300]


def _instructions(block: Any, repeats: int = 1) -> Iterator[tuple[Any, int]]:
    for each in block:
        if hasattr(each, "repeat_count"):
            yield from _instructions(each.body_copy(), repeats * each.repeat_count)
        else:
            yield each, repeats


def _unrolled_size(block: Any) -> int:
    """In targets. An instruction or a pass through a loop counts as one more."""
    return sum(
        each.repeat_count * (1 + _unrolled_size(each.body_copy()))
        if hasattr(each, "repeat_count")
        else 1 + len(each.targets_copy())
        for each in block
    )


def _parsed(path: str | os.PathLike) -> Any:
    stim, reasons = library("stim"), []
    try:
        text = Path(path).read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not text, so it is no circuit or error model.") from None
    kinds = [stim.Circuit, stim.DetectorErrorModel]
    for kind in kinds[::-1] if Path(path).suffix.lower() == ".dem" else kinds:
        try:
            return kind(text + "\n")
        except (ValueError, IndexError) as error:
            reasons.append(first_line(error))
    raise ValueError(f"stim cannot read {path}: {reasons[0]}.")


def _outcomes(instruction: Any, herald: int) -> Iterator[list[tuple[float, str]]]:
    """For each qubit or pair of a channel, its outcomes' probabilities and Pauli products."""
    name, chances = instruction.name, instruction.gate_args_copy()
    chances = [chances[0] / 4] * 4 if name == "HERALDED_ERASE" else chances
    for group in instruction.target_groups():
        products = [
            " ".join(f"{p}{q.value}" for p, q in zip(paulis, group, strict=True) if p != "I")
            for paulis in itertools.product("IXYZ", repeat=len(group))
        ]
        heralded = [f"X{herald} {product}" for product in products]
        yield list(zip(chances, heralded if "HERALDED" in name else products[1:], strict=True))


def _with_outcomes_apart(circuit: Any) -> Any:
    """The circuit with each outcome of a disjoint channel as an error with a tag of its own.

    stim would take the outcomes for independent, and so invent events such as two erasures of one
    qubit whose heralds cancel. The tags let `ErrorModel` keep them exclusive. A herald becomes the
    measurement of a spare qubit.
    """
    stim, flat = library("stim"), circuit.flattened()
    result, herald, channel, left = stim.Circuit(), circuit.num_qubits, 0, 1.0
    for index, each in enumerate(flat):
        lines = []
        if each.name not in _DISJOINT:
            result += flat[index : index + 1]
        elif each.name in ("E", "ELSE_CORRELATED_ERROR"):
            channel, left = (channel + 1, 1.0) if each.name == "E" else (channel, left)
            chance = left * each.gate_args_copy()[0]
            product = " ".join(f"{t.pauli_type}{t.value}" for t in each.targets_copy())
            lines.append(f"E[{CHANNEL_TAG}{channel} {index}]({chance!r}) {product}")
            left -= chance
        else:
            for outcomes in _outcomes(each, herald):
                channel += 1
                lines += [
                    f"E[{CHANNEL_TAG}{channel} {number}]({chance!r}) {product}"
                    for number, (chance, product) in enumerate(outcomes)
                ]
                lines += [f"MR {herald}"] * ("HERALDED" in each.name)
        result += stim.Circuit("\n".join(lines))
    return result


def _exact_model(circuit: Any, name: str) -> Any:
    try:
        try:
            return circuit.detector_error_model()
        except ValueError as error:
            if "approximate_disjoint_errors" not in str(error):
                raise
            return _with_outcomes_apart(circuit).detector_error_model()
    except (ValueError, IndexError) as error:
        advice = ""
        if "non-deterministic detectors" in str(error):
            advice = " If they are gauge detectors, give the model made with allow_gauge_detectors."
        raise ValueError(f"stim cannot analyze {name}: {first_line(error)}.{advice}") from error


def read(given: Any) -> Source:
    """From a `stim.Circuit`, a `stim.DetectorErrorModel`, or the path of either."""
    stim, is_path = library("stim"), isinstance(given, str | os.PathLike)
    parsed = _parsed(given) if is_path else given
    if not isinstance(parsed, stim.Circuit | stim.DetectorErrorModel):
        raise TypeError(
            f"Got {type(given).__name__}. Pass a stim.Circuit, a stim.DetectorErrorModel or a path."
        )
    circuit = parsed if isinstance(parsed, stim.Circuit) else None
    name = os.fspath(given) if is_path else "the model" if circuit is None else "the circuit"
    if not len(parsed):
        raise ValueError(f"There is nothing to estimate: {name} is empty.")
    if (size := _unrolled_size(parsed)) > MOST_TARGETS:
        raise ValueError(
            f"With each `repeat` unrolled, {name} has {size:,} targets, and the limit is "
            f"{MOST_TARGETS:,}. Lower the repeat count, and compare rates for each round."
        )
    for things, count, most in (
        ("detectors", parsed.num_detectors, MOST_DETECTORS),
        ("observables", parsed.num_observables, MOST_OBSERVABLES),
    ):
        if count > most:
            raise ValueError(
                f"With each `repeat` unrolled, {name} has {count:,} {things}. The most is {most:,}."
            )
    if not parsed.num_observables:
        raise ValueError(
            f"There is no observable in {name}, so no shot can be wrong. Declare one with "
            "OBSERVABLE_INCLUDE in a circuit, or as L0 in an error model."
        )
    dem = parsed if circuit is None else _exact_model(circuit, name)
    return Source(circuit, dem.flattened(), name)
