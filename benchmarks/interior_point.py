"""InteriorPoint against CasADi's Fatrop and IPOPT on the list of models."""

import json
import statistics
import subprocess
import sys
import threading

import ocjax
from benchmarks import casadi_peer
from benchmarks.common import milliseconds, table, timed

# The hypersensitive problem has no solution worth timing on a uniform explicit grid.
CASES = {name: case for name, case in ocjax.models.catalog().items() if name != "hypersensitive"}
METHOD = ocjax.InteriorPoint(adapt_mesh=False, discretization_tol=1.0)
MARK = "answer: "
PLUGINS = "fatrop", "ipopt"
PATIENCE = 30  # seconds; Fatrop can loop for ever on a NaN, so the peers run in a process each


def warm_time(solve):
    """The median of a short run of calls, or the time of one long call."""
    times = [timed(solve)[0]]
    while len(times) < 9 and sum(times) < 0.2:
        times.append(timed(solve)[0])
    return statistics.median(times)


def serve(name, plugin):
    """Report a first solve, then a warm time for each line of input."""
    # The solvers print to the standard output, so the answers take the other stream.
    answer = lambda value: print(MARK + json.dumps(value), file=sys.stderr, flush=True)
    problem, guess, _ = CASES[name]
    solve = casadi_peer.solver(problem, guess, 100, ocjax.RK4(), plugin)
    first, (success, cost, iterations) = timed(solve)
    answer([success, cost, iterations, solve.build_seconds + first])
    for _ in sys.stdin:
        answer(warm_time(solve))


def against(name, plugin, solve, cost):
    """The peer's cells of the table, and its time over ours. The two take turns."""
    command = [sys.executable, "-m", "benchmarks.interior_point", name, plugin]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as peer:
        answers = (json.loads(line[len(MARK) :]) for line in peer.stderr if line.startswith(MARK))
        alarm = threading.Timer(PATIENCE, peer.kill)
        alarm.start()
        found = next(answers, None)
        assert found or not alarm.is_alive() or peer.wait() < 0, f"{plugin} could not be set up"
        alarm.cancel()
        if found is None:
            return ["no answer", ""], None
        success, their_cost, iterations, first = found
        if not success or abs(their_cost / cost - 1) > 1e-4:
            return ["another optimum" if success else "failed", ""], None
        ratios = []
        for _ in range(3 if first > 1 else 9):
            print(file=peer.stdin, flush=True)
            ratios.append(next(answers) / warm_time(solve))
    ratio = statistics.median(ratios)
    return [f"{ratio:.1f}x, {iterations} it.", f"{first:.1f} s"], ratio


def run():
    rows, ratios = [], {plugin: [] for plugin in PLUGINS}
    for name, (problem, guess, expected) in CASES.items():
        first, solution = timed(lambda p=problem, g=guess: ocjax.solve(p, METHOD, g))
        assert solution.success and abs(solution.cost / expected - 1) < 5e-3, name
        solve = lambda p=problem, g=guess: ocjax.solve(p, METHOD, g).cost
        ours = f"{milliseconds(warm_time(solve))}, {solution.n_iterations} it."
        rows.append([name, ours, f"{first:.1f} s"])
        for plugin in PLUGINS:
            cells, ratio = against(name, plugin, solve, solution.cost)
            rows[-1] += cells
            ratios[plugin] += [ratio] if ratio else []
    means = [f"**{statistics.geometric_mean(ratios[plugin]):.1f}x**" for plugin in PLUGINS]
    rows.append(["geometric mean", "", "", means[0], "", means[1], ""])
    return table(
        ["Model", "ocjax", "first call", "Fatrop", "first call", "IPOPT", "first call"], rows
    )


if __name__ == "__main__":
    serve(*sys.argv[1:])
