"""The derivative rule of the Hamiltonian formulation, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ocjax

# Drag, closed-over gain, two bounds, initial position, initial time.
NOMINAL = np.array([0.2, 1.1, 1.0, 0.3, 1.0, 0.5])


def _law(t, x, costate, args):
    return jnp.array([-args["limit"] * jnp.sign(costate[1]), -costate[1]])


def problem(z, law):
    """One control jumps, the other saturates twice; the time and one initial state are free."""
    drag, gain, limit, trim, position, t0 = z

    def dynamics(t, x, u, args):
        force = gain * u[0] + u[1] - args["drag"] * x[1] + 0.1 * jnp.sin(t)
        return jnp.array([x[1], force, x[0] - x[2]])

    start = jnp.array([position, 0.0, 1.0])
    room = np.array([0.0, 0.0, np.inf])
    return ocjax.Problem(
        dynamics=dynamics,
        initial_state=ocjax.Free(start, start - room, start + room),
        initial_time=t0,
        final_time=ocjax.Free(2.4),
        n_controls=2,
        running_cost=lambda t, x, u, args: u[1] ** 2 / 2 + 0.05 * (x[2] - 1) ** 2,
        terminal_cost=lambda t, x, args: t,
        terminal_equality=lambda t, x, args: x[:2],
        control_bounds=(-jnp.array([limit, trim]), jnp.array([limit, trim])),
        control_law=_law if law else None,
        args={"drag": drag, "limit": limit},
    )


def outputs(z, law):
    guess = ocjax.Guess(costate=[0.8, 0.7, 0.0])
    s = ocjax.solve(problem(z, law), ocjax.Shooting(n_steps=20), guess)
    parts = s.cost, s.final_time, s.multipliers, s.ts[7], s.xs[0, 2], s.xs[15], s.us[2], s.us[11]
    parts += s.costates[0], s.state(2.0), s.control(1.45), s.costate(1.0)
    return jnp.concatenate([jnp.ravel(part) for part in parts]), s.success


def differences(fn, z, h=1e-4):
    return np.stack([(fn(z + h * e) - fn(z - h * e)) / (2 * h) for e in np.eye(z.size)], -1)


@pytest.fixture(scope="module")
def everything():
    """One compilation gives the values, both Jacobians and the second derivatives."""

    def first_order(z):
        values, pull_back, solved = jax.vjp(lambda z: outputs(z, False), z, has_aux=True)
        (reverse,) = jax.vmap(pull_back)(jnp.eye(values.size))
        return (values, reverse), (values, reverse, solved)

    @jax.jit
    def fn(z):
        (forward, second), (values, reverse, solved) = jax.jacfwd(first_order, has_aux=True)(z)
        return dict(values=values, forward=forward, reverse=reverse, second=second, solved=solved)

    return fn


def test_first_derivatives(everything):
    found = everything(NOMINAL)
    assert found["solved"]
    expected = differences(lambda z: everything(z)["values"], NOMINAL)
    np.testing.assert_allclose(found["reverse"], expected, atol=1e-6)
    np.testing.assert_allclose(found["forward"], found["reverse"], atol=1e-9)


def test_second_derivatives(everything):
    expected = differences(lambda z: everything(z)["reverse"], NOMINAL)
    np.testing.assert_allclose(everything(NOMINAL)["second"], expected, atol=1e-5)


def test_gradient_in_the_initial_state_is_the_costate(everything):
    found = everything(NOMINAL)
    initial_costate = found["values"][13:16]
    assert found["reverse"][0, 4] == pytest.approx(float(initial_costate[0]), abs=1e-9)
    assert initial_costate[2] == pytest.approx(0.0, abs=1e-9)  # that state is free


def test_a_failed_solve_has_no_derivative(everything):
    found = everything(NOMINAL * np.array([1, 1e-9, 1, 1e-9, 1e6, 1]))
    assert not found["solved"]
    assert np.isnan(found["reverse"][0]).all()


def test_a_law_that_uses_sign_keeps_the_sensitivity_of_its_switch(everything):
    direction = np.linspace(1.0, 2.0, NOMINAL.size)
    along = jax.jit(lambda z: jax.jvp(lambda z: outputs(z, True), (z,), (direction,), has_aux=True))
    _, slope, solved = along(NOMINAL)
    assert solved
    np.testing.assert_allclose(slope, everything(NOMINAL)["forward"] @ direction, atol=1e-6)
