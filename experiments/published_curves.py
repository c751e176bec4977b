"""AFF3CT's published curves against ours: one waterfall point by counting, the deepest by `auto`.

Give AFF3CT's result files, whose headers hold the commands that made them, and the folder of their
matrices. AFF3CT counts errors on the information bits, taken here as the first K. Its sum-product
messages stop near 17 and its min-sum ones are not clipped. Its run times are from other hardware.
"""

import itertools
import math
import re
from pathlib import Path

import common
import equinox as eqx
import jax
import jax.numpy as jnp

from rarejax import coding
from rarejax.coding.results.curves import read_curves

EXAMPLE = """command=aff3ct --dec-h-path spc:2 --dec-type BP_FLOODING --dec-implem SPA -i 1
# Eb/N0 | FRA | FE | BER | FER
0 | 1000000 | 78650 | 0.07865 | 0.07865
4 | 1000000 | 12501 | 0.0125 | 0.012501
"""


def settings(text: str) -> tuple[str, str, dict] | None:
    """The matrix, noise scale and decoder of a result file; None if we lack that decoder."""
    command = next(line for line in text.splitlines() if line.startswith("command="))

    def flag(names: str, default: str = "") -> str:
        found = re.search(rf'\s(?:{names})\s+"?([^\s"]+)', command)
        return found[1] if found else default

    rule = flag("--dec-implem")
    if rule not in ("SPA", "MS", "NMS", "OMS") and (rule, flag("--dec-min")) != ("AMS", "MIN"):
        return None
    options = {
        "decoder": "sum-product" if rule == "SPA" else "min-sum",
        "llr_clip": 80,
        "check_clip": 17 if rule == "SPA" else None,
        "iterations": int(flag("-i|--dec-ite", "10")),
        "schedule": "layered" if "LAYERED" in flag("--dec-type") else "flooding",
        "early_stop": "--dec-no-synd" not in command,
        "scale": float(flag("--dec-norm", "1")),
        "offset": float(flag("--dec-off", "0")),
    }
    scale = {"BSC": "crossover", "BEC": "erasure"}.get(flag("--chn-type"), "ebn0_db")
    return Path(flag("--dec-h-path")).name, scale, options


class Guessing(coding.AbstractDecoder):
    """AFF3CT's receiver for erasures: LLRs of ±1e-5 in turn for erased bits, and 1 for the others.

    In a stopping set, min-sum then decodes these guesses, and sometimes finds the word.
    """

    inner: coding.BeliefPropagation
    n: int = eqx.field(static=True)
    iterations: int = eqx.field(static=True)

    def __call__(self, llr: jax.Array, tie_seed: jax.Array | None = None) -> coding.Decoded:
        guesses = jnp.where(jnp.cumsum(llr == 0) % 2, 1e-5, -1e-5)
        return self.inner(jnp.where(llr == 0, guesses, jnp.sign(llr)), tie_seed)


def receivers(code: coding.Code, scale: str, options: dict) -> dict[str, dict]:
    if scale != "erasure":
        return {"": options}
    options = dict(options)
    inner = coding.BeliefPropagation(code, options.pop("decoder"), **options)
    guessing = Guessing(inner, code.n, inner.iterations)
    return {"": {"decoder": inner}, ", guessing": {"decoder": guessing}}


def compared(line: dict, result: coding.ErrorRate) -> dict:
    ours, error = result.fer.value, min(result.fer.rel_error, 1)
    joint = math.hypot(ours * error, line["fer"] / math.sqrt(line["errors"]))
    row = {"AFF3CT": line["fer"], "ours": ours, "error": error, "z": (ours - line["fer"]) / joint}
    row |= {"method": result.method, "status": result.status}
    return row | {"their time": line["time"], "our seconds": result.seconds}


def main() -> None:
    flags = common.parser(__doc__)
    flags.add_argument("curves", nargs="*", type=Path)
    flags.add_argument("--codes", type=Path, default=Path())
    flags.add_argument(
        "--points", nargs="+", choices=("waterfall", "deepest"), default=("waterfall", "deepest")
    )
    flags.add_argument("--waterfall", type=float, default=3e-3, help="the rate to count near")
    flags.add_argument("--rel-error", type=float, default=0.1)
    flags.add_argument("--max-seconds", type=float, default=1800)
    args = common.start(flags)
    if args.quick or not args.curves:
        args.curves = [args.out / "example_curve.txt"]
        args.curves[0].write_text(EXAMPLE)
    rows = []
    for path in args.curves:
        if (found := settings(text := path.read_text())) is None:
            continue
        (name, scale, options), lines = found, [line for line in read_curves([path]) if line["fer"]]
        code = coding.load_code(args.codes / name if (args.codes / name).exists() else name)
        for kind, (variant, receiver) in itertools.product(
            args.points, receivers(code, scale, options).items()
        ):
            aim = args.waterfall if kind == "waterfall" else 1e-300
            line = min(lines, key=lambda line: abs(math.log(line["fer"] / aim)))
            level = line["ebn0_db" if scale == "ebn0_db" else "probability"]
            result = coding.error_rate(
                args.seed,
                code,
                method="direct" if kind == "waterfall" else "auto",
                info_bits=code.info_bits or (f"last:{code.k}" if "LDPC_H" in text else code.k),
                rel_error=args.rel_error,
                max_seconds=args.max_seconds,
                **{scale: level, **receiver},
            )
            rows.append({"curve": path.stem + variant, "point": level, **compared(line, result)})
            print(rows[-1], flush=True)
    common.report(args, "published_curves", rows)


if __name__ == "__main__":
    main()
