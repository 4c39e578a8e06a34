"""Predictive control of a quadrotor, cycle by cycle, beside Fatrop started from its shifted plan.

The vehicle flies in gusts, and is heavier than its model.
"""

import contextlib
import math
import resource
import tempfile

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import export
from benchmarks.common import milliseconds, timed
from benchmarks.quadrotor import (
    HOVER,
    MOST_THRUST,
    PERIOD,
    START,
    TILT_BOUNDS,
    N,
    intrusion,
    ours,
    rates,
    rk4,
    running_cost,
    state_cost,
)
from benchmarks.tables import Table

CYCLES, ROUNDS = 250, 7
COLUMNS = "Cost, intrusion", "Median cycle", "Worst cycle"
FLAGS = "-O2", "-O3", "-O3 -march=native -ffp-contract=fast"
EQUAL = 1.001  # closed-loop costs within this ratio of the converged controller's


def fatrop_program():
    """The same transcription. Nothing is imposed on the measured state."""
    t, y, v = ca.SX.sym("t"), ca.SX.sym("y", 12), ca.SX.sym("v", 4)
    field = lambda t, w: ca.vertcat(*rates(ca, w, v), running_cost(ca, t, w, v))
    w = rk4(field, t, ca.vertcat(y, 0))
    stage = ca.Function("stage", [t, y, v], ca.cse([w[:12], w[12]]))
    given, x = ca.MX.sym("given", 13), ca.MX.sym("x", 12)
    variables, rows, equal, cost = [x], [], [], 0
    for k in range(N):
        u, following = ca.MX.sym("u", 4), ca.MX.sym("x", 12)
        reached, part = stage(given[0] + k * PERIOD, x, u)
        rows += [following - reached, intrusion(x) if k else x - given[1:]]
        equal += [True] * 12 + ([False] if k else [True] * 12)
        variables += [u, following]
        x, cost = following, cost + part
    cost += state_cost(ca, given[0] + N * PERIOD, x)
    program = {"x": ca.vertcat(*variables), "p": given, "f": cost}
    return program | {"g": ca.vertcat(*rows, intrusion(x))}, [*equal, False]


def fatrop(settings, in_c=False):
    program, equal = fatrop_program()
    options = {"expand": not in_c, "print_time": False, "record_time": True, "calc_lam_p": False}
    options |= {"structure_detection": "auto", "equality": equal}
    options["fatrop"] = {"print_level": 0} | settings
    if in_c:
        options |= {"jit": True, "compiler": "shell"}
        options["jit_options"] = {"flags": ["-O2", "-march=native"]}
    nlp = ca.nlpsol("nlp", "fatrop", program, options)
    upper = np.tile([*TILT_BOUNDS, *[MOST_THRUST] * 4], N + 1)[:-4]
    lower = np.tile([*-TILT_BOUNDS, *[0.0] * 4], N + 1)[:-4]
    lower[:12], upper[:12] = -np.inf, np.inf
    limits = {"lbx": lower, "ubx": upper, "lbg": np.where(equal, 0, -math.inf), "ubg": 0}
    limits = {name: ca.DM(value) for name, value in limits.items()}

    def step(plan, t, x):
        if t > 0:
            plan = np.concatenate([x, plan[28:], plan[-16:]])
        plan = nlp(x0=plan, p=np.append(t, x), **limits)["x"].full().ravel()
        return plan[12:16], plan

    first = np.tile([*START, *[HOVER] * 4], N + 1)[:-4]
    for _ in range(5):  # however loose its settings, it starts from a solution
        first = step(first, 0.0, START)[1]
    step.own_seconds = lambda: nlp.stats()["t_wall_total"]  # without Python's part of the call
    return first, step


def closed_loop(plan, step):
    """Its cost, its deepest intrusion in metres, and the seconds of each cycle."""
    x, cost, deepest, seconds = START, 0.0, 0.0, []
    gusts = np.random.default_rng(0).normal(size=(CYCLES, 3))
    for k, t in enumerate(PERIOD * np.arange(CYCLES)):
        spent, u = timed(lambda plan=plan, t=t, x=x: step(plan, t, x))
        u, plan = np.clip(u[0], 0.0, MOST_THRUST), u[1]
        gust = np.pad(0.5 * gusts[k], (3, 7))
        field = lambda t, w, u=u, gust=gust: (
            gust + [*rates(np, w, u, 1.05), running_cost(np, t, w, u)]
        )
        w = rk4(field, t, np.append(x, 0.0))
        x, cost = w[:12], cost + w[12]
        deepest = max(deepest, 0.5 - math.sqrt(0.25 - intrusion(x)))
        seconds.append(spent)
    return cost, deepest, seconds


def least_in_turns(flights, rounds=ROUNDS):
    """Each flight's median and worst cycle. They take turns, and a cycle's time is its least over
    the rounds, which leaves out the machine's own delays.
    """
    least = np.min([[fly() for fly in flights] for _ in range(rounds)], 0)
    return [(np.median(each), each.max()) for each in least]


def from_python(controllers, rounds=ROUNDS):
    return least_in_turns([lambda each=each: closed_loop(*each)[2] for each in controllers], rounds)


def quality(controller):
    cost, deepest, _ = closed_loop(*controller)
    return f"{cost:.2f}, {1e3 * deepest:.0f} mm"


def beside(times, ratios):
    return [f"{milliseconds(a)} (**{ratio:.1f}x**)" for a, ratio in zip(times, ratios)]


def growth(plan, step, count=100_000):
    """Of the process's peak memory in megabytes, over all but the first hundredth of the cycles."""

    @jax.jit
    def flight(plan, x, first):
        def cycle(carry, k):
            plan, x = carry
            u, plan = step(plan, k * PERIOD, x)
            x = rk4(lambda t, x: jnp.array(rates(jnp, x, u, 1.05)), 0.0, x)
            return (plan, x), plan.failed

        return jax.lax.scan(cycle, (plan, x), first + jnp.arange(1000))

    x, peaks, failures = jnp.asarray(START), [], 0
    for first in range(0, count, 1000):
        (plan, x), failed = flight(plan, x, first)
        failures += int(failed.sum())
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    return f"{peaks[-1] - peaks[0]:.0f} MB more, {failures} failed"


def from_c(iterations, peer):
    """The exported controller beside Fatrop's own clock, so that neither time holds any Python."""
    measurements = []

    def peers_flight():
        seconds = []

        def step(plan, t, x):
            found = peer[1](plan, t, x)
            seconds.append(peer[1].own_seconds())
            return found

        closed_loop(peer[0], step)
        return seconds

    def own_step(plan, t, x):
        measurements.append([t, *x])
        return loaded(t, x)[0], plan

    with tempfile.TemporaryDirectory() as folder:
        exported = export.exported_quadrotor(folder, iterations)
        loaded = exported.load()
        own = quality((None, own_step))
        compiling, flights = zip(*(export.flight(exported, measurements, each) for each in FLAGS))
        theirs, *times = least_in_turns([peers_flight, *flights])
    name = "Fatrop, tuned, with its functions in C"
    rows = [[name, quality(peer), *map(milliseconds, theirs), ""]]
    rows += [
        [f"`MPC`, by `gcc {flags}`", own, *beside(each, np.divide(theirs, each)), f"{spent:.0f} s"]
        for flags, each, spent in zip(FLAGS, times, compiling)
    ]
    return Table("Controller", rows, (*COLUMNS, "Compilation"))


def run():
    converged = fatrop({"tol": 1e-8, "mu_init": 1e-3})
    reference = closed_loop(*converged)

    def loses_nothing(controller):
        cost, deepest, _ = closed_loop(*controller)
        return cost <= EQUAL * reference[0] and deepest <= reference[1] + 0.005

    choices = [
        {"tol": tol, "mu_init": mu, "bound_push": mu, "bound_frac": mu}
        for tol in (1e-1, 1e-2, 1e-4)
        for mu in (1e-1, 1e-2, 1e-4)
        if mu >= tol
    ]
    fit = [(settings, each) for settings in choices if loses_nothing(each := fatrop(settings))]
    settings, tuned = fit[np.argmin(from_python([each for _, each in fit], 3), 0)[0]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        compiled = fatrop(settings, in_c=True)
    iterations = next(count for count in (1, 2, 3, 5, 8) if loses_nothing(ours(count)))
    controller = ours(iterations)
    peers = {
        "Fatrop, to 1e-8": converged,
        f"Fatrop, tuned: to {settings['tol']:g}": tuned,
        "the same, with its functions in C": compiled,
    }
    own, *times = from_python([controller, *peers.values()])
    rows = [[f"`MPC`, `iterations={iterations}`", quality(controller), *map(milliseconds, own)]]
    rows += [
        [name, quality(peer), *beside(each, np.divide(each, own))]
        for (name, peer), each in zip(peers.items(), times)
    ]
    rows.append(["100,000 cycles of `MPC`", growth(*controller), "", ""])
    return {"mpc": Table("Controller", rows, COLUMNS), "exported": from_c(iterations, compiled)}
