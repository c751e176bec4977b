"""Choosing a decoder, the model that it is given, and the processes in which it runs."""

import dataclasses
import functools
import hashlib
import importlib.util
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ..runner.fingerprint import fingerprint
from ..runner.host_functions import InProcesses, OneAtATime
from . import decoder_instances as instances
from .circuits import Source, first_line
from .error_model import ErrorModel, errors_of, matrix_of, merged
from .libraries import library
from .shots import Shots

NO_DECODER = ("none", "vacuous", "perfectionist")
_MATCHERS = ("pymatching", "pymatching-correlated", "fusion_blossom")
# The library that each needs. None of these is random, so their predictions can be cached.
_LIBRARIES = {
    "pymatching": "pymatching",
    "pymatching-correlated": "pymatching",
    "chromobius": "chromobius",
    "bposd": "ldpc",
}
_ALIASES = {"bp-osd": "bposd", "bp_osd": "bposd"}
_SUREST_PRIOR = 1 - 1e-12  # A prior of 1 has an infinite LLR.


@dataclasses.dataclass(frozen=True)
class Decoding:
    """A decoder that is ready for shots.

    Attributes:
        identity: A digest of the decoder and of its model, by which results are told apart.
        outcomes: A `Shots` that any thread may call.
    """

    name: str
    identity: str
    outcomes: Callable[[np.ndarray], np.ndarray]


def name_of(decoder: Any) -> str:
    """What results call a decoder. A slip in it is found here, before any work."""
    if not isinstance(decoder, str):
        if not instances.is_decoder(decoder):
            raise TypeError(
                f"The decoder is {decoder!r}. Pass a name or an instance of sinter.Decoder."
            )
        built_in = library("sinter").BUILT_IN_DECODERS.items()
        same = (n for n, x in built_in if type(x) is type(decoder) and vars(x) == vars(decoder))
        return next(same, f"{type(decoder).__name__} object")
    name = _ALIASES.get(decoder.lower(), decoder)
    if name in _LIBRARIES:
        if importlib.util.find_spec(_LIBRARIES[name]) is None:
            library(_LIBRARIES[name])
    elif ".py" in name:
        file, _, member = name.rpartition(":")
        if not file.endswith(".py") or not member:
            raise ValueError(f"The decoder is {name!r}. Name it with its file, as in file.py:name.")
        if not Path(file).expanduser().is_file():
            raise ValueError(f"The decoder's file {file} does not exist.")
        return f"{Path(file).name}:{member}"
    elif name not in NO_DECODER and name not in library("sinter").BUILT_IN_DECODERS:
        names = dict.fromkeys([*_LIBRARIES, *library("sinter").BUILT_IN_DECODERS, *NO_DECODER])
        raise ValueError(
            f"The decoder is {name!r}. Choose from {', '.join(names)}, or file.py:name."
        )
    return name


def _model_for(name: str, source: Source, model: ErrorModel) -> Any:
    """Decomposed into edges where the decoder needs that, or where sinter would do so."""
    if name in ("chromobius", "bposd"):
        return source.for_decoder(decompose=False)
    reason = "an error has over two detectors and is not split with `^`"
    try:
        if source.circuit is not None or model.graphlike or name not in _MATCHERS:
            return source.for_decoder(decompose=True)
    except ValueError as error:
        reason = first_line(error)
    problem = f"The errors of {source.name} are not decomposed into edges ({reason})"
    if name in _MATCHERS:
        raise ValueError(
            f"{problem}, and {name} would ignore the hyperedges. Decompose them, or use a decoder "
            "such as bposd or chromobius."
        )
    warnings.warn(
        f"{problem}, so the decoder gets hyperedges, which a matcher ignores.", stacklevel=2
    )
    return source.for_decoder(decompose=False)


def _bp_osd(dem: Any) -> Callable[[], instances.Compiled]:
    chances = merged(errors_of(dem.flattened()))
    columns = scipy.sparse.csr_matrix(matrix_of(chances, dem.num_detectors + dem.num_observables).T)
    priors = np.minimum(list(chances.values()), _SUREST_PRIOR)
    checks, observables = columns[: dem.num_detectors], columns[dem.num_detectors :]
    return functools.partial(instances.bp_osd, checks, observables, priors)


def prepare(decoder: Any, source: Source, model: ErrorModel, postselected: np.ndarray) -> Decoding:
    name = name_of(decoder)

    def shots(compile: Callable[[], instances.Compiled]) -> Callable[[], Shots]:
        effects = model.effects.indptr, model.effects.indices
        arrays = effects, model.channels, model.baseline, postselected
        return functools.partial(Shots, *arrays, compile, name in _LIBRARIES)

    if name in NO_DECODER or postselected.all():  # Every shot that is kept has one syndrome.
        return Decoding(
            "none", "", shots(functools.partial(instances.no_flips, model.observables))()
        )
    dem, own = _model_for(name, source, model), ""
    try:
        if name.endswith(" object"):
            own = fingerprint(decoder)
            outcomes = _for_object(decoder, name, dem, shots)
        else:
            compile: Any = (
                _bp_osd(dem)
                if name == "bposd"
                else functools.partial(instances.from_name, name, dem)
            )
            if ".py:" in name:
                file, _, member = decoder.rpartition(":")
                path = Path(file).expanduser().absolute()
                compile = functools.partial(instances.from_file, path, member, dem)
            outcomes = InProcesses(shots(compile), f"decoder {name}")
            own = outcomes.identity or ""
    except Exception as error:
        reason = f"{type(error).__name__}: {first_line(error)}".removeprefix("ValueError: ")
        raise ValueError(
            f"The decoder {name} cannot be set up for {source.name}: {reason}."
        ) from error
    identity = hashlib.sha256(f"{own} {dem.flattened()}".encode()).hexdigest()
    return Decoding(name, identity, functools.partial(_blaming, name, outcomes))


def _for_object(decoder: Any, name: str, dem: Any, shots: Callable[[Any], Any]) -> Any:
    """In processes of its own if it can be sent to them, and else here, on one core."""
    cloudpickle = library("cloudpickle")
    try:
        pickled = cloudpickle.dumps(decoder)
    except Exception as error:
        reason = first_line(error)
    else:
        try:
            compile = functools.partial(instances.from_pickle, pickled, dem)
            return InProcesses(shots(compile), f"decoder {name}")
        except Exception as error:
            if instances.NotPortable.__name__ not in repr(error):  # The child has its own class.
                raise
            reason = first_line(error)
    warnings.warn(
        f"The decoder cannot be sent to other processes ({reason}), so it runs on one core. "
        "To use all of them, give it as file.py:name.",
        stacklevel=2,
    )
    return OneAtATime(shots(functools.partial(instances.from_object, decoder, dem))())


def _blaming(
    name: str, outcomes: Callable[[np.ndarray], np.ndarray], rows: np.ndarray
) -> np.ndarray:
    try:
        return outcomes(rows)
    except Exception as error:
        raise ValueError(f"The decoder {name} failed: {type(error).__name__}: {error}") from error
