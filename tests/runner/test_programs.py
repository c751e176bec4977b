import gc

import jax
import jax.extend
import numpy as np
import pytest

from rarejax.runner import devices

pytestmark = pytest.mark.hasty


def _negated(x):
    return -x


def test_old_programs_are_freed_and_a_users_own_are_not():
    def live_after(sizes):
        for size in sizes:
            assert devices.call(_negated, np.ones(size, np.int32)).sum() == -size
        gc.collect()
        return len(jax.extend.backend.get_backend().live_executables())

    traces, kept = [], devices._KEPT_PROGRAMS
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1)
    full = live_after(range(1, kept + 1))
    assert live_after(range(kept + 1, kept + 21)) <= full
    assert (own(1), len(traces)) == (2, 1)


def test_the_shapes_of_a_program_that_has_run_need_no_second_trace():
    traces = []

    def total(x):
        traces.append(x)
        return x.sum(axis=0)

    rows = np.ones((2, 3), np.float32)
    devices.call(total, rows)
    assert (devices.result_shapes(total, rows).shape, len(traces)) == ((3,), 1)
    assert (devices.result_shapes(total, rows.T).shape, len(traces)) == ((2,), 2)
