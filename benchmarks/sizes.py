"""Problems with more states, against Fatrop; and what it costs to name the states."""

import equinox as eqx
import jax.numpy as jnp

import ocjax
from benchmarks import casadi_peer
from benchmarks.common import in_turns, milliseconds
from benchmarks.springs import METHOD, chain
from benchmarks.tables import Table


def row(n_states):
    problem = chain(n_states // 2)
    solve = lambda: ocjax.solve(problem, METHOD)
    fatrop = casadi_peer.solver(problem, None, METHOD.n_steps, ocjax.RK4(), "fatrop")
    solution, (success, cost, _) = solve(), fatrop()
    assert solution.success and success and abs(cost / solution.cost - 1) < 1e-6
    ours, theirs = in_turns([solve, fatrop], rounds=7, calls=3)
    return str(n_states), f"{milliseconds(ours)}: **{theirs / ours:.1f}x** Fatrop"


def with_names(problem):
    """The same chain, with a dict for its state."""
    named = lambda x: dict(zip(("position", "speed"), jnp.split(x, 2)))
    joined = lambda x: jnp.concatenate([x["position"], x["speed"]])
    return problem.replace(
        dynamics=lambda t, x, u, args: named(problem.dynamics(t, joined(x), u, args)),
        running_cost=lambda t, x, u, args: problem.running_cost(t, joined(x), u, args),
        initial_state=named(problem.initial_state),
    )


def naming(label, solve):
    vector = chain(2)
    named = with_names(vector)
    calls = [lambda: solve(vector, METHOD), lambda: solve(named, METHOD)]
    first, second = (call() for call in calls)
    assert first.success and second.success and abs(first.cost / second.cost - 1) < 1e-9
    plain, with_dict = in_turns(calls)
    return label, f"{milliseconds(with_dict)}, **{with_dict / plain:.2f}** of the vector's"


def run():
    calls = {"Plain": ocjax.solve, "Under `jit`": eqx.filter_jit(ocjax.solve)}
    return {
        "sizes": Table("States", [row(count) for count in (12, 24, 40)]),
        "named_states": Table("Call", [naming(*call) for call in calls.items()]),
    }
