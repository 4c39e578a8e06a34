"""DDP against CasADi on the paper's Euler grids, and its growth with the horizon."""

import jax

import ocjax
from benchmarks import casadi_peer
from benchmarks.common import in_turns, measure, milliseconds, table, timed

PROBLEM, GUESS = ocjax.models.earth_to_mars(), ocjax.models.earth_to_mars_guess()
OPTIMA = {100: -1.52572825, 400: -1.52537972}


def method(n_steps):
    return ocjax.DDP(n_steps=n_steps, integrator=ocjax.Euler(), tol=1e-8)


def against_casadi(n_steps):
    ddp = method(n_steps)
    solvers = [lambda: ocjax.solve(PROBLEM, ddp, GUESS).cost]
    first, solution = timed(lambda: ocjax.solve(PROBLEM, ddp, GUESS))
    assert solution.success and abs(solution.cost - OPTIMA[n_steps]) < 1e-7
    firsts = [first]
    for plugin in ("fatrop", "ipopt"):
        solve = casadi_peer.solver(PROBLEM, GUESS, n_steps, ocjax.Euler(), plugin)
        first, (success, cost, _) = timed(solve)
        assert success and abs(cost - OPTIMA[n_steps]) < 1e-7
        solvers.append(solve)
        firsts.append(first + solve.build_seconds)
    ours, *peers = in_turns(solvers)
    row = [n_steps, milliseconds(ours), f"{firsts[0]:.1f} s"]
    for theirs, first in zip(peers, firsts[1:]):
        row += [f"{milliseconds(theirs)} (**{theirs / ours:.1f}x**)", f"{first:.1f} s"]
    return row


def growth(n_steps):
    solve = jax.jit(lambda problem: ocjax.solve(problem, method(n_steps), GUESS))
    compiled = solve.lower(PROBLEM).compile()
    _, warm, solution = measure(lambda: compiled(PROBLEM))
    assert solution.success
    memory, passes = compiled.memory_analysis(), int(solution.details.n_backward_passes)
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return (
        f"{n_steps:,}",
        passes,
        f"{1e6 * warm / passes / n_steps:.2f} µs",
        f"{size / n_steps:.0f} B",
    )


def run():
    header = ["Steps", "ocjax", "first call", "Fatrop", "first call", "IPOPT", "first call"]
    linear = ["Steps", "Backward passes", "Time per pass and step", "Memory per step"]
    tables = (
        table(header, map(against_casadi, OPTIMA)),
        table(linear, map(growth, [400, 4000, 40_000])),
    )
    return "\n\n".join(tables)
