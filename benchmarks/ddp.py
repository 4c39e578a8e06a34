"""DDP against CasADi on the paper's Euler grids, and its growth with the horizon."""

import jax

import ocjax
from benchmarks import casadi_peer
from benchmarks.common import measure, milliseconds, table, timed

PROBLEM, GUESS = ocjax.models.earth_to_mars(), ocjax.models.earth_to_mars_guess()
OPTIMA = {100: -1.52572825, 400: -1.52537972}


def method(n_steps):
    return ocjax.DDP(n_steps=n_steps, integrator=ocjax.Euler(), tol=1e-8)


def against_casadi(n_steps):
    first, ours, solution = measure(lambda: ocjax.solve(PROBLEM, method(n_steps), GUESS))
    assert solution.success and abs(solution.cost - OPTIMA[n_steps]) < 1e-7
    row = [n_steps, milliseconds(ours), f"{first:.1f} s"]
    for plugin in ("fatrop", "ipopt"):
        build, solve = timed(
            lambda p=plugin: casadi_peer.solver(PROBLEM, GUESS, n_steps, ocjax.Euler(), p)
        )
        first, theirs, (success, cost, _) = measure(solve)
        assert success and abs(cost - OPTIMA[n_steps]) < 1e-7
        row += [f"{milliseconds(theirs)} (**{theirs / ours:.1f}x**)", f"{build + first:.1f} s"]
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
