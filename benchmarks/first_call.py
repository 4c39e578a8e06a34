"""The first solve of Earth to Mars in a new process, without and with the persistent cache."""

import json
import os
import statistics
import subprocess
import sys
import tempfile

import jax

import ocjax
from benchmarks.common import table, timed
from benchmarks.shooting import diffrax_solver
from ocjax.inputs import Sealed
from ocjax.solve import _solve, checked_method

COSTATE = [-1.5, -0.7, -1.7]
CALLS = {
    "`solve(problem)`": (None, None),
    "`DDP()`": (ocjax.DDP(), None),
    "`Shooting()` from a costate": (ocjax.Shooting(), COSTATE),
}
PEER = "diffrax with optimistix"


def first_call(name):
    """Seconds for the first call, and for the overhead of a later one."""
    if name == PEER:
        solve, costate = jax.jit(diffrax_solver()), jax.numpy.array(COSTATE)
        return timed(lambda: solve(costate))[0], None
    problem, (method, costate) = ocjax.models.earth_to_mars(), CALLS[name]
    guess = costate and ocjax.Guess(costate=costate)
    first, solution = timed(lambda: ocjax.solve(problem, method, guess))
    assert solution.success and abs(solution.cost + 1.5252463) < 1e-4
    arguments = checked_method(method), Sealed.of((problem, guess or ocjax.Guess()))
    plain, bare = lambda: ocjax.solve(problem, method, guess).cost, lambda: _solve(*arguments).cost
    return first, statistics.median(timed(plain)[0] - timed(bare)[0] for _ in range(100))


def in_new_process(name, cache):
    command = [sys.executable, "-m", "benchmarks.first_call", name]
    env = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
    return json.loads(subprocess.run(command, env=env, capture_output=True, check=True).stdout)


def run():
    with tempfile.TemporaryDirectory() as cache:
        peer, _ = in_new_process(PEER, cache)
        rows = [[PEER, f"{peer:.1f} s", f"{in_new_process(PEER, cache)[0]:.1f} s", ""]]
        for name in CALLS:
            (cold, _), (cached, overhead) = (in_new_process(name, cache) for _ in range(2))
            times = (f"{t:.1f} s ({peer / t:.2f}x)" for t in (cold, cached))
            rows.append([name, *times, f"{1e3 * overhead:.2f} ms"])
    return table(["Solver", "First call", "With the cache", "Overhead of a plain call"], rows)


if __name__ == "__main__":
    print(json.dumps(first_call(sys.argv[1])))
