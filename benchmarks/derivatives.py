"""The cost of a value and its gradient, relative to the solve alone."""

import jax

import ocjax
from benchmarks.common import in_turns, milliseconds, table, timed

PROBLEM = ocjax.models.earth_to_mars()
STARTS = [
    (ocjax.InteriorPoint(), ocjax.models.earth_to_mars_guess()),
    (ocjax.DDP(), ocjax.models.earth_to_mars_guess()),
    (ocjax.Shooting(), ocjax.Guess(costate=[-1.5, -0.7, -1.7])),
]


def row(method, guess, whole=True):
    def loss(data):
        solution = ocjax.solve(PROBLEM.replace(initial_state=data[0], args=data[1]), method, guess)
        return solution.cost + (solution.xs**2).mean() if whole else solution.cost

    data = PROBLEM.initial_state, PROBLEM.args
    value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
    first, (_, gradient) = timed(lambda: both(data))
    nudged = [value((data[0].at[0].add(h), data[1])) for h in (1e-4, -1e-4)]
    assert abs((nudged[0] - nudged[1]) / 2e-4 / gradient[0][0] - 1) < 1e-3
    alone, together = in_turns([lambda: value(data), lambda: both(data)])
    times = map(milliseconds, (alone, together))
    name = type(method).__name__ + ("" if whole else ", of the cost alone")
    return name, *times, f"**{together / alone:.2f}**", f"{first:.1f} s"


def run():
    header = ["Method", "Solve", "Value and gradient", "Ratio", "first call"]
    return table(header, [*(row(*start) for start in STARTS), row(*STARTS[-1], whole=False)])
