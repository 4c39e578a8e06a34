"""A race between processes that have nothing cached.

They make their first calls side by side, and are then timed one at a time, in order.
"""

import concurrent.futures
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import measure, timed

PATIENCE = {"first": 300, "warm": 90}  # seconds
HOST = {"JAX_PLATFORMS": "cpu"}


class Entry(NamedTuple):
    maker: str  # "module:function"; it gives the first and the warm call, as functions
    arguments: list
    environment: dict


class Result(NamedTuple):
    first: float  # seconds
    warm: float
    values: list  # the warm call gives these two
    solved: list


def race(entries):
    """A `Result` for each entry; None for one that failed or ran out of time."""

    def patiently(process, call, action):
        timer = threading.Timer(PATIENCE[call], process.kill)
        timer.start()
        action()
        timer.cancel()

    def started(entry, path):
        command = [sys.executable, "-m", "benchmarks.race", json.dumps(entry), path]
        settings = {"OCJAX_CACHE_DIR": "off", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        process = subprocess.Popen(command, env=os.environ | settings | entry.environment, **pipes)
        patiently(process, "first", process.stdout.readline)
        return process

    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, str(k)) for k in range(len(entries))]
        with concurrent.futures.ThreadPoolExecutor(max(3 * os.cpu_count() // 4, 1)) as pool:
            processes = list(pool.map(started, entries, paths))
        for process in processes:
            patiently(process, "warm", lambda process=process: process.communicate("go\n"))
        return [Result(*json.loads(p.read_text())) if p.exists() else None for p in paths]


def contest(entry, path):
    """Make the first call, and wait for a line on standard input before the warm ones."""
    first_call, warm_call = pkgutil.resolve_name(entry.maker)(*entry.arguments)
    first, _ = timed(first_call)
    print(*entry.arguments, *entry.environment, f"first: {first:.3g} s", file=sys.stderr)
    print("ready", flush=True)
    input()
    warm, found = timed(warm_call)
    if warm < 1:  # too short to trust
        warm = measure(warm_call, most=9)[1]
    print(*entry.arguments, *entry.environment, f"warm: {warm:.3g} s", file=sys.stderr)
    Path(path).write_text(json.dumps([first, warm, *(np.asarray(a).tolist() for a in found)]))


if __name__ == "__main__":
    contest(Entry(*json.loads(sys.argv[1])), sys.argv[2])
