"""Pontryagin's two-point boundary problem: the field, and the conditions at each end.

Arguments are in the user's units, with `w` the state followed by the costate. Conditions come
back scaled, and vanish on an extremal.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax.formulation.hamiltonian import hamiltonian, rates, terminal_function
from ocjax.formulation.minimiser import Arc, acting_control, minimising_control
from ocjax.formulation.model import Bounds, Model
from ocjax.formulation.scaling import Scales, estimate_scales
from ocjax.formulation.start import Start, starting_controls, starting_states
from ocjax.numerics.linalg import epsilon, largest, solve_definite

UNSUPPORTED = frozenset(
    {"DiscreteProblem", "state_bounds", "path_inequality", "terminal_inequality"}
)
"""The features that the boundary problem cannot express."""

_SCALING_POINTS = 7


class Terminal(NamedTuple):
    """The scaled conditions at the final time."""

    equality: Array  # (p,)
    costate: Array  # (n,): the costate less the gradient of the terminal function
    time: Array  # (): H + the terminal function's rate, or the miss of a fixed or bounded time


class Boundary(eqx.Module):
    """A model with the scales of its variables."""

    model: Model
    scales: Scales

    @classmethod
    def of(cls, model: Model, start: Start) -> "Boundary":
        """Scaled along the guess."""
        s = jnp.linspace(0.0, 1.0, _SCALING_POINTS)
        xs, us = starting_states(model, start, s), starting_controls(model, start, s)
        scales = estimate_scales(model, xs, us, s, start.duration)
        if start.state is None:
            scales = _widened(model, scales, us[0], xs[-1])
        return cls(model, scales)

    @property
    def units(self) -> Array:
        """The scale of `w`. It keeps the equations canonical."""
        return jnp.concatenate([self.scales.state, self.scales.cost / self.scales.state])

    @property
    def multiplier_units(self) -> Array:
        return self.scales.cost / self.scales.equality

    def control(self, t: Array, w: Array, near: Array) -> Array:
        """The global minimiser of H; differentiable. Angles come within half a turn of `near`."""
        return minimising_control(self.model, self.scales, t, w, near)

    def field(self, t: Array, y: Array, arc: Arc) -> Array:
        """The rate of y = (w, cost so far), with the control following `arc`."""
        u = acting_control(self.model, self.scales, t, y[:-1], arc)
        return jnp.append(*rates(self.model, t, y[:-1], u))

    def initial(self, w: Array) -> Array:
        """For each state, its miss if it is fixed or pressed to a bound, or else its costate."""
        x, costate = jnp.split(w, 2)
        held, bound = pressed(x, costate, self.model.initial_bounds, self.scales.state)
        miss, slope = jnp.split(jnp.concatenate([x - bound, costate]) / self.units, 2)
        return jnp.where(held, miss, slope)

    def terminal(
        self, duration: Array, w: Array, u: Array, multipliers: Array, weight: Array | float = 1.0
    ) -> Terminal:
        """The conditions at the end. `weight` multiplies the terminal cost."""
        model, scales = self.model, self.scales
        t, (x, costate) = model.initial_time + duration, jnp.split(w, 2)

        def adjoined(t: Array, x: Array) -> Array:
            extra = (weight - 1) * model.terminal_cost(t, x)
            return terminal_function(model, t, x, multipliers) + extra

        Phi_t, Phi_x = jax.grad(adjoined, (0, 1))(t, x)
        time = (duration - model.duration) / scales.duration
        if model.free_time:
            slope = (hamiltonian(model, t, w, u) + Phi_t) * scales.duration / scales.cost
            held, bound = pressed(duration, slope, model.duration_bounds, scales.duration)
            time = jnp.where(held, (duration - bound) / scales.duration, slope)
        equality = model.terminal_equality(t, x) / scales.equality
        return Terminal(equality, (costate - Phi_x) * scales.state / scales.cost, time)

    def fitted_multipliers(self, duration: Array, w: Array) -> Array:
        """The multipliers that come closest to meeting the costate's terminal condition."""
        model, scales = self.model, self.scales
        t, (x, costate) = model.initial_time + duration, jnp.split(w, 2)
        C = jax.jacrev(model.terminal_equality, 1)(t, x) * scales.state / scales.equality[:, None]
        miss = (costate - jax.grad(model.terminal_cost, 1)(t, x)) * scales.state / scales.cost
        gram = C @ C.T
        gram += (epsilon() ** 0.75 * largest(gram) + epsilon() ** 2) * jnp.eye(len(C))
        return solve_definite(gram, C @ miss)[0] * self.multiplier_units


def _widened(model: Model, scales: Scales, u: Array, end: Array) -> Scales:
    """Allow for how far each state sets out to move, which a guess without states hides."""
    t0, T = model.initial_time, scales.duration
    rate = lambda x: (model.dynamics(t0, x, u),) * 2
    f_x, f = jax.jacfwd(rate, has_aux=True)(model.initial_state)
    travel = jnp.abs(f) / jnp.maximum(1 / T, jnp.sum(jnp.abs(f_x) * jnp.eye(f.size), 1))
    state = jnp.where(jnp.isfinite(travel), jnp.maximum(scales.state, travel), scales.state)
    reach = jnp.abs(jax.jacfwd(model.terminal_equality, 1)(t0 + T, end)) * state
    equality = jnp.fmax(scales.equality, jnp.max(jnp.where(jnp.isinf(reach), 0.0, reach), 1))
    return lax.stop_gradient(scales._replace(state=state, equality=equality))


def pressed(value: Array, slope: Array, bounds: Bounds, scale: Array) -> tuple[Array, Array]:
    """Whether a bound holds `value` against the cost's `slope`, and that bound (else zero)."""
    (lower, upper), slack = bounds, 16 * epsilon() * (scale + jnp.abs(value))
    low = (value <= lower + slack) & (slope > 0)
    high = ((value >= upper - slack) & (slope < 0)) | (lower >= upper)
    return low | high, jnp.where(low, lower, jnp.where(high, upper, 0.0))
