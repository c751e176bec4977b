"""Compiling a decoder. Each function gives one that decodes bit-packed shots, and an identity.

These run in a child process. The module has no relative import, so the child starts without JAX.
"""

import hashlib
import pickle
import runpy
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Compiled = tuple[Callable[[np.ndarray], Any], str | None]
_OSD_ORDER = 10


class NotPortable(Exception):
    """A pickled decoder cannot be rebuilt in another process."""


def _spare_columns(checks: Any, enough: int) -> int:
    """n less the rank, or `enough`. ldpc corrupts memory if its `osd_order` is more."""
    from ldpc import mod2

    rows, columns = checks.shape
    return enough if columns - rows >= enough else min(columns - mod2.rank(checks), enough)


def _check_order(decoder: Any, dem: Any) -> None:
    from_ldpc = any(kind.__module__.startswith("ldpc.") for kind in type(decoder).__mro__)
    if from_ldpc and (order := getattr(decoder, "osd_order", 0)):
        from ldpc.ckt_noise.dem_matrices import detector_error_model_to_check_matrices

        checks = detector_error_model_to_check_matrices(dem, True).check_matrix
        if (most := _spare_columns(checks, order)) < order:
            raise ValueError(
                f"its osd_order is {order}, and on this model ldpc corrupts memory beyond {most}, "
                "the number of columns less the rank"
            )


def _through_files(decoder: Any, dem: Any) -> Callable[[np.ndarray], np.ndarray]:
    def decode(syndromes: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory(prefix="rarejax") as name:
            model, given, predicted, own = (Path(name, x) for x in ("dem", "in", "out", "own"))
            dem.to_file(model)
            syndromes.tofile(given)
            own.mkdir()
            decoder.decode_via_files(
                num_shots=len(syndromes),
                num_dets=dem.num_detectors,
                num_obs=dem.num_observables,
                dem_path=model,
                dets_b8_in_path=given,
                obs_predictions_b8_out_path=predicted,
                tmp_dir=own,
            )
            answer = np.fromfile(predicted, np.uint8)
        return answer if len(answer) % len(syndromes) else answer.reshape(len(syndromes), -1)

    return decode


def from_object(decoder: Any, dem: Any) -> Compiled:
    _check_order(decoder, dem)
    try:
        compile = getattr(decoder, "compile_decoder_for_dem", None)
        compiled = compile and compile(dem=dem)
    except NotImplementedError:
        compiled = None
    if compiled is None:
        return _through_files(decoder, dem), None
    return lambda x: compiled.decode_shots_bit_packed(bit_packed_detection_event_data=x), None


def from_pickle(pickled: bytes, dem: Any) -> Compiled:
    try:
        decoder = pickle.loads(pickled)
    except Exception as error:
        raise NotPortable(f"{type(error).__name__}: {error}") from error
    return from_object(decoder, dem)


def from_name(name: str, dem: Any) -> Compiled:
    if name == "chromobius":
        import chromobius

        return chromobius.compile_decoder_for_dem(dem).predict_obs_flips_from_dets_bit_packed, None
    import sinter

    return from_object(sinter.BUILT_IN_DECODERS[name], dem)


def is_decoder(thing: Any) -> bool:
    methods = ("compile_decoder_for_dem", "decode_via_files")
    return not isinstance(thing, type) and any(hasattr(thing, method) for method in methods)


def from_file(path: Path, name: str, dem: Any) -> Compiled:
    """`name` is a decoder, or makes one with no arguments. The file may import its neighbours."""
    sys.path.insert(0, str(path.parent))
    before = set(sys.modules)
    thing = runpy.run_path(str(path), run_name=path.stem).get(name)
    thing = thing() if callable(thing) and not is_decoder(thing) else thing
    if isinstance(thing, dict) and len(thing) == 1:  # As sinter's `custom_decoders`.
        (thing,) = thing.values()
    if not is_decoder(thing):
        raise ValueError(f"`{name}` in {path.name} is not a sinter.Decoder, and does not make one")
    decode, _ = from_object(thing, dem)
    tops = {module.split(".")[0] for module in set(sys.modules) - before}
    files = [
        file
        for top in tops
        for x in (f"{top}.py", f"{top}/**/*.py")
        for file in path.parent.glob(x)
    ]
    return decode, hashlib.sha256(
        b"".join(map(Path.read_bytes, [path, *sorted(files)]))
    ).hexdigest()


def bp_osd(checks: Any, observables: Any, priors: np.ndarray) -> Compiled:
    """BP-OSD (Panteleev and Kalachev, 2021) with the combination sweep of Roffe et al. (2020)."""
    import ldpc

    decoder = ldpc.BpOsdDecoder(
        checks,
        error_channel=priors.tolist(),
        max_iter=100,
        bp_method="min_sum",
        osd_method="osd_cs",
        osd_order=_spare_columns(checks, _OSD_ORDER),
        input_vector_type="syndrome",
    )

    def decode(packed: np.ndarray) -> np.ndarray:
        syndromes = np.unpackbits(packed, axis=1, count=checks.shape[0], bitorder="little")
        corrections = np.array([decoder.decode(syndrome) for syndrome in syndromes], np.uint8)
        return np.packbits((observables @ corrections.T).T & 1, axis=1, bitorder="little")

    return decode, None


def no_flips(observables: int) -> Compiled:
    return lambda packed: np.zeros((len(packed), -(-observables // 8)), np.uint8), None
