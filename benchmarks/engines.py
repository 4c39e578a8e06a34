"""The two engines of `batch` on a CPU; and the work that `gpu.py` shares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import ocjax
from benchmarks import quadrotor, springs
from benchmarks.race import HOST, Entry, race
from benchmarks.shooting import RADIUS, diffrax_solver, ocjax_solver, random_costates
from benchmarks.tables import Table
from examples import monte_carlo

CYCLES = 20


def shooting(count):
    return ocjax_solver(), random_costates(count)


def transfer(count):
    problem, guess = ocjax.models.earth_to_mars(), ocjax.models.earth_to_mars_guess()

    def solve(shift):
        shifted = ocjax.Guess(control=lambda s: guess.control(s) + shift)
        solution = ocjax.solve(problem, ocjax.InteriorPoint(adapt_mesh=False), shifted)
        return -solution.cost, solution.success

    return solve, np.random.default_rng(0).uniform(-0.3, 0.3, count)


def car(count):
    outcome = monte_carlo.member()
    return lambda entry: outcome(entry)[:2], monte_carlo.entries(count)


def quadrotors(count):
    first, step = quadrotor.ours(iterations=2)

    def cycle(carry, t):
        u, plan = step(carry[0], t, carry[1])
        x = quadrotor.rk4(lambda t, x: jnp.array(quadrotor.rates(jnp, x, u, 1.05)), t, carry[1])
        return (plan, x), (quadrotor.running_cost(jnp, t, x, u), plan.failed)

    def closed_loop(x):
        costs, failed = jax.lax.scan(cycle, (first, x), quadrotor.PERIOD * jnp.arange(CYCLES))[1]
        return costs.sum(), ~failed.any()

    return closed_loop, 0.05 * np.random.default_rng(0).normal(size=(count, 12))


def chain(count):
    problem = springs.chain(20)

    def solve(factor):
        start = factor * problem.initial_state
        solution = ocjax.solve(problem.replace(initial_state=start), springs.METHOD)
        return solution.cost, solution.success

    return solve, np.random.default_rng(0).uniform(0.8, 1.2, count)


class Work(NamedTuple):
    title: str
    answer: float | None  # of every member; None where XLA's on the host are the reference
    tolerance: float


WORKS = {
    "shooting": Work("Earth to Mars by `Shooting`", RADIUS, 1e-7),
    "transfer": Work("Earth to Mars by `InteriorPoint`", 1.52522197, 1e-7),
    "car": Work("the car by `InteriorPoint`", None, 1e-4),  # its mesh moves
    "quadrotors": Work(f"a quadrotor under `MPC`, for {CYCLES} cycles", None, 1e-7),
    "chain": Work("the chain of 40 states by `InteriorPoint`", None, 1e-7),
}


def calls(work, count, engine):
    """The first and the warm call. `engine` may also be "diffrax", for shooting."""
    fn, inputs = globals()[work](count)
    run = lambda inputs: ocjax.batch(fn, inputs, engine=engine)
    run = jax.jit(jax.vmap(diffrax_solver(robust=True))) if engine == "diffrax" else run
    # The fused kernel serves any number of members, so its first call need not hold up the others.
    return lambda: run(inputs[:32] if engine == "fused" else inputs), lambda: run(inputs)


def entry(work, count, engine, environment):
    return Entry("benchmarks.engines:calls", [work, count, engine], environment)


def cells(work, result, reference):
    """The first call, the rate beside the reference's, and the share of answers that are right."""
    if result is None:
        return ["failed, or took too long", "", ""]
    _, answer, tolerance = WORKS[work]
    close = np.isclose(result.values, reference.values if answer is None else answer, tolerance, 0)
    ratio = float(f"{reference.warm / result.warm:.2g}")
    rate = f"{len(close) / result.warm:,.0f}, **{ratio:g}x**"
    return [f"{result.first:.0f} s", rate, f"{np.mean(close & result.solved):.1%}"]


MEASURES = "First call", "Members a second", "Right"


def run():
    counts, rows = {"shooting": 4096, "transfer": 2048, "car": 64, "quadrotors": 256}, []
    for work, count in counts.items():
        found = race([entry(work, count, name, HOST) for name in ("xla", "fused")])
        title = f"{count:,} of {WORKS[work].title}"
        rows += [
            [f"{title}: {n}", *cells(work, a, found[0])] for n, a in zip(("XLA", "fused"), found)
        ]
    return {"engines": Table("Work and engine", rows, MEASURES)}
