import functools
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from rarejax.runner.host_functions import InProcesses, OneAtATime


def evaluating(expression, **names):
    """A factory of `lambda *x: expression`."""
    return functools.partial(eval, f"lambda *x, do=__import__: {expression}", names)


def test_arrays_come_back_whole_and_stay_the_callers():
    swapped = InProcesses(evaluating("x[::-1]"))
    sent = [
        (np.arange(n, dtype="u1"), np.arange(6.0 * n).reshape(n, 6).T) for n in (3, 0, 10**5, 7)
    ]
    for (a, b), (second, first) in zip(sent, [swapped(*pair) for pair in sent], strict=True):
        np.testing.assert_array_equal(first, a, strict=True)
        np.testing.assert_array_equal(second, b, strict=True)


def test_concurrent_callers_have_a_light_process_each(tmp_path):
    """Each call waits until the other has begun."""
    wait = "any(len(do('os').listdir(x[1])) == 2 or do('time').sleep(0.01) for _ in range(3000))"
    facts = "do('os').getpid(), 'jax' in do('sys').modules"
    meet = InProcesses(evaluating(f"(open(x[0], 'w').close() or {wait}, {facts})"))
    with ThreadPoolExecutor(2) as threads:
        met, ids, heavy = zip(
            *threads.map(lambda x: meet(tmp_path / x, tmp_path), "ab"), strict=True
        )
    assert (met, len({*ids, os.getpid()}), heavy) == ((True, True), 3, (False, False))
    for child in ids:
        os.kill(child, signal.SIGINT)
    assert meet(tmp_path / "a", tmp_path)[1] in ids
    del meet
    with pytest.raises(ProcessLookupError):
        os.kill(ids[0], 0)


def test_an_exception_keeps_its_type_and_a_later_call_works():
    inverse = InProcesses(evaluating("1 / x[0]"))
    with pytest.raises(ZeroDivisionError) as caught:
        inverse(0)
    assert "<lambda>" in str(caught.value.__cause__)
    assert inverse(4) == 0.25


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_busy_child_ends_when_its_parent_is_killed():
    busy = "lambda os=__import__('os'): (print(os.getpid()), __import__('time').sleep(60))"
    program = (
        "import functools; from rarejax.runner.host_functions import InProcesses;"
        f"InProcesses(functools.partial(eval, {busy!r}))()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE) as parent:
        child = Path(f"/proc/{int(parent.stderr.readline())}")
        assert child.exists()
        parent.kill()
        parent.communicate(timeout=30)  # The child holds the pipe open until it ends.


def test_wrappers_share_a_lock_only_if_they_share_a_callable():
    inside, barrier = [], threading.Barrier(2, timeout=30)

    def alone():
        inside.append(None)
        time.sleep(0.02)
        return len(inside), inside.pop()

    with ThreadPoolExecutor(2) as threads:
        same = threads.map(lambda f: f()[0], [OneAtATime(alone), OneAtATime(alone)])
        assert list(same) == [1, 1]
        others = [OneAtATime(lambda: barrier.wait()) for _ in range(2)]
        assert sorted(threads.map(lambda f: f(), others)) == [0, 1]
