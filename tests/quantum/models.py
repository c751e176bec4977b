"""Small models with exact answers."""

import itertools

import numpy as np
import stim


def chain(chances, first=0, observable=0):
    """A repetition code with these probabilities, as text. Its detectors begin at `first`."""
    ends = [f"L{observable}", *(f"D{first + i}" for i in range(len(chances) - 1)), ""]
    return "".join(f"error({p}) {ends[i]} {ends[i + 1]}\n" for i, p in enumerate(chances))


def dem(*texts):
    return stim.DetectorErrorModel("\n".join(texts))


def enumerated(model, predict=lambda syndromes: 0, postselect=()):
    """The rate for each kept shot and the share kept, from every subset of the model's errors."""
    errors = [each for each in model.flattened() if each.type == "error"]
    subsets = np.array(list(itertools.product([False, True], repeat=len(errors))))
    chances = np.array([error.args_copy()[0] for error in errors])
    weights = np.where(subsets, chances, 1 - chances).prod(axis=1)
    syndromes, flips, _ = model.compile_sampler().sample(
        len(subsets), recorded_errors_to_replay=subsets
    )
    kept = ~syndromes[:, list(postselect)].any(axis=1)
    wrong = np.any(flips != predict(syndromes), axis=1)
    return weights[kept & wrong].sum() / weights[kept].sum(), weights[kept].sum()
