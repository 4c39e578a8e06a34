"""Malformed problems raise and name the cause; numerical failures give a status."""

import math
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ocjax
from ocjax import DDP, ConvergenceWarning, Free, Guess, InteriorPoint, Status

GOOD = {
    "dynamics": lambda t, x, u, args: jnp.array([x[1], u[0]]),
    "initial_state": [1.0, 0.0],
    "final_time": 1.0,
    "n_controls": 1,
}


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"dynamics": lambda t, x, u, a: x[:1]}, ValueError, r"dynamics returned shape \(1,\); expected shape \(2,\)"),
        ({"dynamics": lambda t, x, u, a: jnp.eye(2)}, ValueError, r"dynamics returned shape \(2, 2\)"),
        ({"dynamics": lambda t, x, u, a: None}, TypeError, "dynamics returned None"),
        ({"dynamics": lambda t, x, u, a: [x[1], u[1]]}, ValueError, r"reads u\[1\], but u has length 1"),
        ({"dynamics": lambda t, x, u, a: [x[2], u[0]]}, ValueError, r"reads x\[2\], but x has length 2"),
        ({"dynamics": lambda x, u: x}, TypeError, r"dynamics has the signature \(x, u\); expected \(t, x, u, args\)"),
        ({"dynamics": lambda t, x, u, a: np.sin(x)}, TypeError, "dynamics passes a traced value to NumPy"),
        ({"dynamics": lambda t, x, u, a: x * math.sin(t)}, TypeError, "dynamics .* `math`"),
        ({"dynamics": lambda t, x, u, a: x if t > 0 else -x}, TypeError, "dynamics uses a Python `if`"),
        ({"dynamics": lambda t, x, u, a: x * a["mass"]}, TypeError, "dynamics.* failed .*NoneType"),
        ({"dynamics": None}, TypeError, "dynamics must be a function"),
        ({"running_cost": lambda t, x, u, a: x}, ValueError, r"running_cost returned shape \(2,\); expected a scalar"),
        ({"terminal_cost": lambda t, x, u, a: t}, TypeError, "terminal_cost has the signature"),
        ({"path_inequality": lambda t, x, u, a: x < 1}, TypeError, "path_inequality returned bool"),
        ({"control_law": lambda t, x, p, a: p}, ValueError, "control_law returned shape"),
        ({"control_bounds": (1, -1)}, ValueError, "control_bounds has crossed bounds"),
        ({"control_bounds": 1}, TypeError, "control_bounds must be a pair"),
        ({"control_bounds": [(0, 1)]}, TypeError, r"as SciPy takes, pass tuple\(zip"),
        ({"state_bounds": ([0, 0, 0], 1)}, ValueError, "state_bounds has length 3; expected a scalar or 2"),
        ({"state_bounds": (math.nan, 1)}, ValueError, "state_bounds must be free of NaN"),
        ({"final_time": -1}, ValueError, "final_time .* must be after initial_time"),
        ({"final_time": Free(1.0), "initial_time": 2}, ValueError, "must be after initial_time"),
        ({"final_time": math.inf}, ValueError, "final_time must be finite"),
        ({"final_time": [1, 2]}, ValueError, "final_time must be a single number"),
        ({"initial_state": [1, math.nan]}, ValueError, "initial_state must be finite"),
        ({"initial_state": np.eye(2)}, ValueError, "initial_state must be a vector"),
        ({"initial_state": "origin"}, TypeError, "initial_state must hold real numbers"),
        ({"args": {"mass": math.nan}}, ValueError, r"args\['mass'\] must be free of NaN"),
        ({"args": [SimpleNamespace(mass=1.0)]}, TypeError, r"args\[0\] is a SimpleNamespace, which is not a pytree"),
        ({"n_controls": -1}, ValueError, "n_controls must be at least 0"),
        ({"n_controls": 1.0}, TypeError, "n_controls must be a Python integer"),
        ({"state_names": ["x"]}, ValueError, "state_names has 1 names; expected 2"),
        ({"runing_cost": None}, TypeError, "runing_cost"),
    ],
)  # fmt: skip
def test_malformed_problem(change, error, text):
    with pytest.raises(error, match=text):
        ocjax.solve(ocjax.Problem(**GOOD | change))


@pytest.mark.parametrize(
    ("call", "error", "text"),
    [
        (lambda p: DDP(n_steps=10**9), ValueError, "n_steps must be at most 2,000,000"),
        (lambda p: DDP(n_steps=0), ValueError, "n_steps must be at least 1"),
        (lambda p: DDP(tol=-1), ValueError, "tol must be positive"),
        (lambda p: DDP(integrator="rk4"), TypeError, "integrator must be"),
        (lambda p: DDP(tolerance=1), TypeError, "tolerance"),
        (lambda p: Free(1.0, lower=3, upper=2), ValueError, "crossed bounds"),
        (lambda p: ocjax.solve(p, DDP), TypeError, "method must be"),
        (lambda p: ocjax.solve(None), TypeError, "problem must be"),
        (lambda p: ocjax.solve(p, guess=np.zeros(3)), TypeError, "guess must be"),
        (lambda p: Guess(control=math.nan), ValueError, "control must be finite"),
        (lambda p: ocjax.solve(p, guess=Guess(state=np.ones((5, 3)))), ValueError, r"state has shape \(5, 3\)"),
        (lambda p: ocjax.solve(p, guess=Guess(costate=[1])), ValueError, r"costate has shape \(1,\); expected \(2,\)"),
        (lambda p: ocjax.solve(p, guess=Guess(control=lambda s: [s, s])), ValueError, "control returned shape"),
        (lambda p: ocjax.simulate(p, lambda t: t), TypeError, r"expected \(t, x\)"),
    ],
)  # fmt: skip
def test_malformed_call(call, error, text):
    with pytest.raises(error, match=text):
        call(ocjax.Problem(**GOOD))


@pytest.mark.filterwarnings("error")
def test_bounds_that_could_be_a_pair_for_each_element_say_how_they_are_read():
    pairs = [(0, 1), (0, 2)]
    with pytest.warns(UserWarning, match=r"read as lower = \(0, 1\) and upper = \(0, 2\)"):
        assert_allclose(ocjax.Problem(**GOOD, state_bounds=pairs).state_bounds, pairs)
    for plain in tuple(pairs), [(-1, -1), (1, 1)], [[0, 1], [0, 2]]:
        assert_allclose(ocjax.Problem(**GOOD, state_bounds=plain).state_bounds, plain)


def test_a_million_steps_are_allowed():
    assert DDP(n_steps=1_000_000).n_steps == 1_000_000


def _dynamics(t, x, u, args):
    return [args["authority"] * u[0] + 0 * jnp.sqrt(args["valid_until"] - t), u[1]]


def _running_cost(t, x, u, args):
    return u[0] ** 2 + args["effort"] * u[1] ** 2 - u[1] + 0 * jnp.log(args["offset"] + u[0] ** 2)


def _twice(t, x, args):
    return [x[0] - 1, 2 * x[0] - args["twice"]]


def troubled(**changes):
    """One compiled problem whose numbers switch each kind of trouble on."""
    args = {"authority": 1.0, "valid_until": 9.0, "effort": 1.0, "offset": 1.0, "twice": 2.0}
    return ocjax.Problem(
        dynamics=_dynamics,
        initial_state=[0, 0],
        final_time=1,
        n_controls=2,
        running_cost=_running_cost,
        terminal_equality=_twice,
        args=args | changes,
    )


AT_REST = Guess(control=0)
METHODS = [InteriorPoint(n_steps=20), DDP(n_steps=20)]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)


@each_method
def test_dependent_constraints_are_tolerated(method):
    solution = ocjax.solve(troubled(), method, AT_REST)
    assert solution.status == Status.success
    assert_allclose(solution.cost, 0.75)
    assert_allclose(solution.multipliers @ np.array([1, 2]), -2, 1e-7)


@each_method
@pytest.mark.parametrize(
    ("changes", "status", "text"),
    [
        ({"valid_until": 0.52}, Status.non_finite, r"dynamics\[0\] \(state x0\) at t = 0\.55?\b"),
        ({"offset": 0.0}, Status.non_finite, "running_cost at t = 0"),
        ({"authority": 0.0}, Status.infeasible, "terminal_equality"),
        ({"twice": 3.0}, Status.infeasible, "terminal_equality"),
        ({"effort": 0.0}, Status.unbounded, "unbounded"),
        ({"effort": -1.0}, Status.unbounded, "unbounded"),
    ],
    ids=["nan dynamics", "nan cost", "unreachable", "inconsistent", "linear", "concave"],
)
def test_numerical_failure_gives_a_status_and_a_warning(method, changes, status, text):
    with pytest.warns(ConvergenceWarning, match=text):
        solution = ocjax.solve(troubled(**changes), method, AT_REST)
    assert solution.status == status
    assert not solution.success
    assert solution.message in str(solution)


@each_method
def test_bad_data_that_could_not_be_checked_give_a_status(method):
    # Rebuilding a pytree skips the constructor, as tracing does.
    problem = troubled()
    backwards = jax.tree.map(lambda a: -a if a is problem.final_time else a, problem)
    with pytest.warns(ConvergenceWarning, match="final time before"):
        assert ocjax.solve(backwards, method, AT_REST).status == Status.invalid_problem


def test_iteration_limit_returns_the_best_iterate_and_verbose_prints_each(capsys):
    method = DDP(integrator=ocjax.Euler(), max_iterations=3, verbose=True)
    with pytest.warns(ConvergenceWarning, match="max_iterations"):
        solution = ocjax.solve(ocjax.models.earth_to_mars(), method)
    history = solution.history
    assert solution.status == Status.max_iterations and solution.n_iterations == 3
    assert (
        solution.cost
        == history.cost[np.argmin(np.maximum(history.constraint, history.stationarity))]
    )
    jax.effects_barrier()
    header, *rows = capsys.readouterr().out.splitlines()
    assert header.split()[:2] == ["iteration", "cost"]
    assert_allclose([float(row.split()[1]) for row in rows], history.cost, 1e-8)


def test_float32_solves_and_warns_once():
    script = """
import warnings, jax, ocjax
assert not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 1)  # refused if importing ocjax had started a backend
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for method in (None, None, ocjax.DDP()):
        s = ocjax.solve(ocjax.models.earth_to_mars(), method, ocjax.models.earth_to_mars_guess())
        assert s.success and s.cost.dtype == "float32" and abs(s.cost + 1.52525) < 1e-3, s
assert ["jax_enable_x64" in str(w.message) for w in caught] == [True], caught
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
