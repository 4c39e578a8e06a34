"""The two passes of the modified sweep: state and costate forward, the Riccati variables back.

The unknowns are the initial costate, the multipliers and the duration, scaled and in one vector.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax.formulation.boundary import Boundary
from ocjax.formulation.flow import field
from ocjax.formulation.minimiser import Arc, best_arc, follow
from ocjax.formulation.model import Model
from ocjax.formulation.start import Start, starting_controls
from ocjax.methods.sweep import transformation
from ocjax.numerics.integrators import Integrator
from ocjax.numerics.linalg import largest
from ocjax.solution import Residuals


class Flight(NamedTuple):
    """A forward pass, in the user's units."""

    end: Array  # the state and the costate
    control: Array  # at the end
    cost: Array
    nodes: tuple[Array, Array] | None  # state and costate, and control, at the start of each step


class Equations(eqx.Module):
    """A boundary problem on a grid of equal steps."""

    boundary: Boundary
    near: Array  # a guess of the first control
    integrator: Integrator
    n_steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, start: Start, integrator: Integrator, n_steps: int) -> "Equations":
        near = starting_controls(model, start, jnp.zeros(1))[0]
        return cls(Boundary.of(model, start), near, integrator, n_steps)

    @property
    def units(self) -> Array:
        boundary = self.boundary
        costate = boundary.units[boundary.model.n_states :]
        return jnp.concatenate([costate, boundary.multiplier_units, boundary.scales.duration[None]])

    def pack(self, start: Start, multipliers: Array | None) -> Array:
        """The unknowns at a start that has a costate; by default the multipliers are zero."""
        assert start.initial_costate is not None
        if multipliers is None:
            multipliers = jnp.zeros(self.boundary.model.terminal_equality.size)
        parts = start.initial_costate, multipliers, start.duration[None]
        return jnp.concatenate(parts) / self.units

    def unpack(self, unknowns: Array) -> tuple[Array, Array, Array]:
        """The initial state and costate, the multipliers and the duration."""
        model, values = self.boundary.model, unknowns * self.units
        n, duration = model.n_states, values[-1] if model.free_time else model.duration
        return jnp.concatenate([model.initial_state, values[:n]]), values[n:-1], duration

    def _time(self, k: Array | int, duration: Array) -> Array:
        return self.boundary.model.time(jnp.asarray(k / self.n_steps), duration)

    def _step(self, k: Array, w: Array, u: Array, duration: Array, direction: int = 1) -> Array:
        """From node k to its neighbour: the state and costate there, and the cost on the way."""
        h, arc = direction * duration / self.n_steps, Arc(u, jnp.zeros(u.size, bool))
        y = jnp.append(w, 0.0)
        return self.integrator.step(field, self._time(k, duration), y, h, (self.boundary, arc))

    def _control(self, k: Array | int, w: Array, near: Array, duration: Array) -> Array:
        model, scales = self.boundary.model, self.boundary.scales
        return best_arc(model, scales, self._time(k, duration), w, near).u

    def fly(self, unknowns: Array, store: bool) -> Flight:
        """Step 2: integrate the Euler-Lagrange equations, with the control eliminated."""
        w, _, duration = self.unpack(unknowns)

        def step(carry: tuple, _: None) -> tuple[tuple, tuple | None]:
            k, w, near, cost = carry
            u = self._control(k, w, near, duration)
            y = self._step(k, w, u, duration)
            return (k + 1, y[:-1], u, cost + y[-1]), (w, u) if store else None

        start = jnp.zeros((), int), w, self.near, jnp.zeros(())
        (_, end, u, cost), nodes = lax.scan(step, start, length=self.n_steps)
        model = self.boundary.model
        cost += model.terminal_cost(model.initial_time + duration, end[: model.n_states])
        return Flight(end, u, cost, nodes)

    def errors(self, unknowns: Array, end: Array, near: Array) -> Array:
        """Step 3: the terminal errors (Sigma, M, Omega)."""
        model, scales = self.boundary.model, self.boundary.scales
        _, multipliers, duration = self.unpack(unknowns)
        if not model.free_time:
            duration = unknowns[-1] * scales.duration
        # H_u is zero, so the control's change does not enter the Jacobian.
        place = lax.stop_gradient((model.initial_time + duration, end))
        u = follow(model, scales, *place, Arc(near, jnp.zeros(near.size, bool)))
        terminal = self.boundary.terminal(duration, end, u, multipliers)
        return jnp.concatenate([terminal.costate, terminal.equality, terminal.time[None]])

    def residuals(self, errors: Array) -> Residuals:
        n, zero = self.boundary.model.n_states, jnp.zeros(())
        return Residuals(zero, largest(errors[n:-1]), zero, largest(errors[:n], errors[-1]))

    def sweep(self, unknowns: Array, flight: Flight) -> Array:
        """Steps 4 and 5: the transformation at the initial time.

        If the flight stored no nodes, the state and costate come backward with it.
        """
        units, n = self.boundary.units, self.boundary.model.n_states
        duration = self.unpack(unknowns)[2]

        def errors(v: Array) -> Array:
            moved = jnp.concatenate([unknowns[:n], v[2 * n :]])
            return self.errors(moved, v[: 2 * n] * units, flight.control)

        def step(carry: tuple, node: tuple | None) -> tuple[tuple, None]:
            k, following, near, rows = carry
            if node is None:
                w = self._step(k + 1, following, near, duration, -1)[:-1]
                node = w, self._control(k, w, near, duration)
            w, u = node

            def advance(v: Array) -> tuple[Array, Array]:
                T = self.unpack(unknowns.at[-1].set(v[-1]))[2]
                return (self._step(k, v[:-1] * units, u, T)[:-1] / units,) * 2

            transition, reached = jax.jacfwd(advance, has_aux=True)(
                jnp.append(w / units, unknowns[-1])
            )
            if flight.nodes is None:  # undo the backward step's error, to retrace the flight
                w -= units * _symplectic_solve(transition[:, :-1], reached - following / units)
            return (k - 1, w, u, transformation.step_back(rows, transition)), None

        jacobian = jax.jacfwd(errors)(jnp.concatenate([flight.end / units, unknowns[n:]]))
        last = jnp.asarray(self.n_steps - 1), flight.end, flight.control
        start = *last, transformation.at_end(jacobian)
        return lax.scan(step, start, flight.nodes, length=self.n_steps, reverse=True)[0][-1]


def _symplectic_solve(transition: Array, miss: Array) -> Array:
    """The inverse of a Hamiltonian flow's Jacobian is its transpose, with the halves exchanged."""
    state, costate = jnp.split(miss, 2)
    first, second = jnp.split(jnp.concatenate([costate, -state]) @ transition, 2)
    return jnp.concatenate([-second, first])
