"""One command as two processes on the loopback address."""

import contextlib
import json
import socket
import subprocess
import sys
import time

from rarejax.cli import main

WORDS = "error-rate spc:3 --ebn0 4 --iterations 1 --method direct --rel-error 0 --json"


@contextlib.contextmanager
def pair(*own_words):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    common = f"-m rarejax {WORDS} --coordinator {address} --bind {address} --processes 2"
    processes = [
        subprocess.Popen(
            [sys.executable, *common.split(), "--process-id", str(i), *map(str, words)],
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for i, words in enumerate(own_words)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def test_when_one_dies_the_other_stops_and_the_run_resumes_to_the_counts_of_one(tmp_path, capsys):
    words = ["--max-frames", "1e6", "--out", out := tmp_path / "r.jsonl"]
    with pair(words, words) as (first, second):
        while first.poll() is None and not (out.exists() and b'"count"' in out.read_bytes()):
            time.sleep(0.01)
        second.kill()
        printed, error = first.communicate(timeout=120)
    assert (first.returncode, printed) == (2, "")
    assert "Another process has stopped" in error

    with pair(words, words) as processes:
        printed = [process.communicate(timeout=300)[0] for process in processes]
    assert ([process.returncode for process in processes], printed[1]) == ([0, 0], "")
    main([*WORDS.split(), *words[:2]])
    alone, shared = json.loads(capsys.readouterr().out), json.loads(printed[0])
    assert shared | {"seconds": 0} == alone | {"seconds": 0}


def test_processes_with_different_settings_are_refused():
    with pair(["--max-frames", 10], ["--max-frames", 10, "--seed", 1]) as processes:
        errors = [process.communicate(timeout=120)[1] for process in processes]
    assert "different settings" in errors[0]
    assert all(process.returncode for process in processes)
