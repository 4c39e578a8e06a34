"""The two sweeps beside Newton shooting, from Colunga's starting costates."""

import jax

import ocjax
from benchmarks.common import measure, milliseconds, table
from ocjax import models
from ocjax.formulation.model import build_model
from ocjax.formulation.start import build_start

# Each with its cost, and the steps that the successive sweep needs for five digits of it.
PROBLEMS = {
    "brachistochrone": (models.brachistochrone(), models.brachistochrone_guess(), 0.52709327, 100),
    "Apollo, 4 constraints": (models.apollo(4), models.apollo_guess("published"), 16.4710788, 400),
}
TOL = 1e-9


def contestants(n_steps):
    """Each method with the relative error that its cost must be within."""
    return {
        "`Shooting(root_finder=Newton())`": (
            ocjax.Shooting(tol=TOL, root_finder=ocjax.Newton()),
            1e-7,
        ),
        "`ModifiedSweep()`": (ocjax.ModifiedSweep(tol=TOL), 1e-7),
        "`ModifiedSweep(low_memory=True)`": (ocjax.ModifiedSweep(tol=TOL, low_memory=True), 1e-7),
        f"`SuccessiveSweep(n_steps={n_steps})`": (
            ocjax.SuccessiveSweep(tol=TOL, n_steps=n_steps),
            1e-5,
        ),
    }


def row(problem, guess, cost, method, allowed):
    solve = jax.jit(lambda guess: ocjax.solve(problem, method, guess)).lower(guess).compile()
    _, warm, solution = measure(lambda: solve(guess), budget=0.5)
    error = abs(float(solution.cost) / cost - 1)
    assert solution.success and error < allowed, (method, solution)
    memory = solve.memory_analysis().temp_size_in_bytes
    return int(solution.n_iterations), f"{error:.0e}", milliseconds(warm), f"{memory / 1e3:,.0f} kB"


def iteration_memory(n_steps, low_memory):
    """Of the modified sweep on the brachistochrone, without the output, on a fixed grid."""
    problem, guess, *_ = PROBLEMS["brachistochrone"]
    method = ocjax.ModifiedSweep(n_steps=n_steps, integrator=ocjax.RK4(), low_memory=low_memory)
    model = build_model(problem)
    iterate = jax.jit(lambda start: method._iterate(model, start)[1].best)
    memory = iterate.lower(build_start(model, guess, 1)).compile().memory_analysis()
    return f"{memory.temp_size_in_bytes / 1e3:,.0f} kB"


def run():
    rows = [
        (name, label, *row(problem, guess, cost, *contestant))
        for name, (problem, guess, cost, n_steps) in PROBLEMS.items()
        for label, contestant in contestants(n_steps).items()
    ]
    header = ["Problem", "Method", "Iterations", "Cost error", "Warm time", "Working memory"]
    return table(header, rows) + (
        f"\n\nAll start from the published costate and stop at `tol={TOL}`. The cost error is "
        "relative to a reference of eight digits. Working memory is XLA's temporary buffer for "
        "the whole solve, including the sampling of its dense output. Without that "
        "output, `ModifiedSweep(low_memory=True)` on the brachistochrone needs "
        f"{iteration_memory(100, True)} for 100 RK4 steps and {iteration_memory(100_000, True)} "
        f"for 100,000, against {iteration_memory(100_000, False)} when it stores the steps."
    )


if __name__ == "__main__":
    print(run())
