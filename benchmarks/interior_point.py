"""InteriorPoint against CasADi's Fatrop and IPOPT on the list of models."""

import json
import statistics
import subprocess
import sys

import ocjax
from benchmarks import casadi_peer
from benchmarks.common import measure, milliseconds, table, timed

# The hypersensitive problem has no solution worth timing on a uniform explicit grid.
CASES = {name: case for name, case in ocjax.models.catalog().items() if name != "hypersensitive"}
METHOD = ocjax.InteriorPoint(adapt_mesh=False, discretization_tol=1.0)
NO_MATCH = {True: "another optimum", False: "failed", None: "no answer"}
PLUGINS = "fatrop", "ipopt"
PATIENCE = 40  # seconds; Fatrop can loop for ever on a NaN, so the peers run in a process each


def time_peer(name, plugin):
    problem, guess, _ = CASES[name]
    solve = casadi_peer.solver(problem, guess, 100, ocjax.RK4(), plugin)
    first, (success, cost, iterations) = timed(solve)
    warm = measure(solve, budget=0.3)[1] if success and first < 1 else first
    print("\n" + json.dumps([success, cost, iterations, solve.build_seconds + first, warm]))


def peer(name, plugin):
    command = [sys.executable, "-m", "benchmarks.interior_point", name, plugin]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, check=True)
    except subprocess.TimeoutExpired:
        return None, 0, 0, 0, 0
    return json.loads(done.stdout.splitlines()[-1])


def run():
    rows, ratios = [], {plugin: [] for plugin in PLUGINS}
    for name, (problem, guess, expected) in CASES.items():
        first, ours, solution = measure(lambda p=problem, g=guess: ocjax.solve(p, METHOD, g), 0.3)
        assert solution.success and abs(solution.cost / expected - 1) < 5e-3, name
        row = [name, f"{milliseconds(ours)}, {solution.n_iterations} it.", f"{first:.1f} s"]
        for plugin in PLUGINS:
            success, cost, iterations, first, theirs = peer(name, plugin)
            if not success or abs(cost / solution.cost - 1) > 1e-4:
                row += [NO_MATCH[success], ""]
                continue
            ratios[plugin].append(theirs / ours)
            row += [
                f"{milliseconds(theirs)}, {iterations} it. ({theirs / ours:.1f}x)",
                f"{first:.1f} s",
            ]
        rows.append(row)
    means = [f"**{statistics.geometric_mean(ratios[plugin]):.1f}x**" for plugin in PLUGINS]
    rows.append(["geometric mean", "", "", means[0], "", means[1], ""])
    return table(
        ["Model", "ocjax", "first call", "Fatrop", "first call", "IPOPT", "first call"], rows
    )


if __name__ == "__main__":
    time_peer(*sys.argv[1:])
