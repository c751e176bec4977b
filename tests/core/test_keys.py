"""Every kind of JAX key gives independent streams."""

import jax
import jax.random as jr
import numpy as np
import pytest

from rarejax.core.arguments import checked
from rarejax.core.keys import as_key

GENERATORS = ("threefry2x32", "rbg", "unsafe_rbg")


def words(key):
    return tuple(np.asarray(jr.key_data(key)).tolist())


@pytest.mark.parametrize("generator", GENERATORS)
def test_replicas_and_stages_do_not_share_keys(generator):
    @checked
    def nested(key):
        return jr.fold_in(jr.fold_in(key, 1), 2), jr.fold_in(jr.fold_in(key, 2), 1)

    keys = [jr.key(0, impl=generator), *jr.split(jr.key(1, impl=generator))]
    assert len({words(each) for key in keys for each in nested(key)}) == 6
    raw = jr.key_data(keys[1])
    for same in (as_key(raw), as_key(np.asarray(raw)), jax.jit(as_key)(keys[1])):
        assert words(same) == words(as_key(keys[1]))


def test_a_seed_does_not_depend_on_the_default_generator():
    with jax.default_prng_impl("unsafe_rbg"):
        assert words(as_key(7)) == words(as_key(np.array([0, 7], np.uint32))) == (0, 7)


def test_what_is_not_one_key_is_refused():
    for wrong in (jr.split(jr.key(0)), np.zeros(3, np.uint32), np.float32(1), 0.5):
        with pytest.raises(TypeError, match="integer seed"):
            as_key(wrong)
