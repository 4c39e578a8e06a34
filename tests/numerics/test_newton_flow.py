"""Brown and Johnson's section 3, on functions of two unknowns whose every trial can be seen."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import ocjax
from ocjax.numerics import newton_flow
from ocjax.numerics.least_squares import Chain
from ocjax.numerics.roots import Linear

FINDER = ocjax.NewtonFlow()
norm = np.linalg.norm


def compiled_update():
    return jax.jit(lambda search, here: FINDER.update(search, here, lambda y, step: step))


UPDATE = compiled_update()


class Run(NamedTuple):
    ending: str
    trials: np.ndarray
    orders: np.ndarray  # of the rule that chose each trial


def jacobian(f, y):
    return np.stack([f(y + 1e-30j * axis).imag * 1e30 for axis in np.eye(2)], 1)


def slope(f, y):
    """The paper's (40)."""
    return -np.linalg.solve(jacobian(f, y), f(y)) / norm(f(y))


def run(f, start, update=UPDATE):
    linear = lambda y: Linear(y, f(y), Chain(np.zeros((0, 2)), np.zeros((0, 2, 4)), jacobian(f, y)))
    search, trials, orders, ending = FINDER.start(linear(np.array(start, float)), False), [], [], ""
    while not ending and len(trials) < 300:
        trials.append(np.array(search.trial))
        orders.append(int(search.memory[0].order))
        search, stuck = update(search, linear(trials[-1]))
        ending = "root" if norm(f(trials[-1])) < 1e-10 else "stuck" if stuck else ""
    return Run(ending, np.array(trials), np.array(orders))


def spiral(y):
    """Turns y by its squared length. The Jacobian is never singular, but the flow winds."""
    cos, sin = np.cos(y @ y), np.sin(y @ y)
    return np.array([[cos, -sin], [sin, cos]]) @ y


def test_runge_kutta_steps_halve_the_work_on_a_winding_flow(monkeypatch):
    combined = run(spiral, [3, 0])
    monkeypatch.setattr(newton_flow, "_FAR", np.inf)
    euler = run(spiral, [3, 0], compiled_update())
    assert combined.ending == euler.ending == "root"
    assert len(combined.trials) < len(euler.trials) / 2
    assert np.all(combined.orders[-5:] == 1)


def test_runge_kutta_steps_are_classical_and_follow_rule_43():
    _, trials, orders = run(spiral, [3, 0])
    starts, factors = np.flatnonzero(orders == 4)[::4], []
    for k in starts:
        y, k1 = trials[k - 1], slope(spiral, trials[k - 1])
        h = 2 * norm(trials[k] - y) / norm(k1)
        k2, k3, k4 = (slope(spiral, trial) for trial in trials[k : k + 3])
        directions = np.array([k1 / 2, k2 / 2, k3, (k1 + 2 * k2 + 2 * k3 + k4) / 6])
        np.testing.assert_allclose(trials[k : k + 4], y + h * directions, atol=1e-12)

        end = trials[k + 3]
        error = norm(spiral(end) - spiral(y) * (1 - h / norm(spiral(y))))
        if k + 4 in starts:
            following = 2 * norm(trials[k + 4] - end) / norm(slope(spiral, end))
            factors.append((following / h, (1 / 5 / (error / h)) ** (1 / 4)))
    assert len(factors) > 5
    np.testing.assert_allclose(*np.transpose(factors))


def test_euler_steps_start_as_newtons_and_follow_rule_43():
    ending, trials, _ = run(np.arctan, [1.2, 0])
    h, left = norm(np.arctan(trials[:2]), axis=1)
    following = h * (1 / 2) / (left / h)  # the step was the whole way, so what is left is its error
    assert ending == "root" and following < left
    for k, length in enumerate([h, following]):
        np.testing.assert_allclose(trials[k + 1], trials[k] + length * slope(np.arctan, trials[k]))


def test_a_step_that_loses_ground_is_taken_again_shorter():
    ending, trials, _ = run(np.arctan, [1.5, 0])
    assert ending == "root" and trials[1, 0] < -1.5
    share = (trials[2, 0] - 1.5) / (trials[1, 0] - 1.5)
    assert share == pytest.approx(np.arctan(1.5) / np.arctan(-trials[1, 0]) / 2)


def test_newtons_steps_go_on_while_they_converge_though_the_residual_rises():
    valley = lambda y: np.array([y[0], 1e3 * (y[1] - y[0] ** 2 / 10)])
    ending, trials, _ = run(valley, [1, 0.1])
    assert ending == "root"
    np.testing.assert_allclose(trials, [[1, 0.1], [0, -0.1], [0, 0]], atol=1e-12)


def test_a_dead_end_is_leapt():
    """The Jacobian is singular on two lines of constant y[1], between the start and the root."""
    cubics = np.array([[-1, 5, -2, -13], [1, 1, -14, -29]])
    ending, trials, _ = run(lambda y: y[0] + cubics @ y[1] ** np.arange(3, -1, -1), [0.5, -2])
    assert ending == "root"
    np.testing.assert_allclose(trials[-1], [5, 4])


def test_a_leap_to_a_worse_dead_end_is_taken_back_and_the_search_gives_up():
    """There is no root, and the residual's dips are shallower the farther they are from zero."""
    dips = lambda y: np.array([2 - np.cos(y[0]) + np.log(1 + y[0] ** 2), y[1]])
    ending, trials, _ = run(dips, [1, 0])
    assert ending == "stuck"
    places = list(trials[:, 0])
    leap = np.argmax(np.abs(places) > 100)
    best = min(places[:leap], key=abs)
    assert pytest.approx(best, abs=1e-12) in places[leap + 1 :]
