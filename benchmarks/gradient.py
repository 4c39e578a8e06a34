"""The line search against the surface search, and first against second order on 100 states."""

import warnings

import jax.numpy as jnp
import numpy as np

import ocjax
from benchmarks.common import measure, milliseconds, table
from ocjax import ConjugateGradient, Guess, models

N_STATES = 100


def searches():
    s = (np.arange(100) + 0.5) / 100
    out_then_in = np.where(s <= 0.5, 1.57078, 5.7124)
    mars, boat = models.earth_to_mars("time"), models.zermelo()
    cases = [
        ("Earth to Mars", mars, out_then_in, 2.5, 3.3193925),
        ("Earth to Mars", mars, out_then_in, 4.5, 3.3193925),
        ("Zermelo", boat, 0.5 * (1 - s), 4.0, 5.1083979),
        ("Zermelo", boat, 0.5 * (1 - s), 7.0, 5.1083979),
    ]
    rows = []
    for name, problem, control, start, optimum in cases:
        guess = Guess(control=control, final_time=start)
        for search in "line", "surface":
            method = ConjugateGradient(search=search)
            _, warm, found = measure(lambda: ocjax.solve(problem, method, guess))  # noqa: B023
            error = abs(found.final_time / optimum - 1)
            assert found.success and error < 1e-4, (name, search, found)
            counts = int(found.n_iterations), int(found.details.n_evaluations)
            rows.append([name, start, search, *counts, milliseconds(warm), f"{error:.0e}"])
    header = ["Problem", "First T", "Search", "Iterations", "Evaluations", "Time", "Error in T"]
    return table(header, rows)


def neurons(t, x, u, args):
    return args["weights"] @ jnp.tanh(x) - x + u


def activity(t, x, u, args):
    return jnp.mean(x**2) + args["price"] * jnp.mean(u**2)


def many_states():
    rng = np.random.default_rng(0)
    problem = ocjax.Problem(
        dynamics=neurons,
        initial_state=rng.normal(size=N_STATES),
        final_time=3.0,
        n_controls=N_STATES,
        running_cost=activity,
    )
    weights = 1.2 * rng.normal(size=(N_STATES, N_STATES)) / N_STATES**0.5
    rows = []
    for price in 1.0, 0.001:
        priced, costs = problem.replace(args={"weights": weights, "price": price}), []
        for kind in ConjugateGradient, ocjax.Optax, ocjax.DDP, ocjax.InteriorPoint:
            method = kind(tol=1e-6, n_steps=40, adapt_mesh=False, discretization_tol=0.1)
            _, warm, found = measure(lambda: ocjax.solve(priced, method), 0.3)  # noqa: B023
            costs.append(float(found.cost))
            assert found.success and abs(costs[-1] / costs[0] - 1) < 1e-5, found
            results = int(found.n_iterations), milliseconds(warm), f"{costs[-1]:.7f}"
            rows.append([price, f"`{kind.__name__}`", *results])
    return table(["Price of control", "Method", "Iterations", "Time", "Cost"], rows)


def run():
    warnings.simplefilter("error", ocjax.ConvergenceWarning)
    return "\n\n".join(
        [
            "`ConjugateGradient` with its defaults, and each search from the same starts. An "
            "evaluation is one pass forward and one back. Times are medians of warm calls.",
            searches(),
            f"Quieting a recurrent network of {N_STATES} states with a control each, on 40 "
            "steps of RK4, to a tolerance of 1e-6. `Optax` runs L-BFGS. Cheap control makes the "
            "problem ill-conditioned, which slows only the gradient methods.",
            many_states(),
        ]
    )


if __name__ == "__main__":
    print(run())
