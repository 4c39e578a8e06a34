"""Typical sizes of states, controls, cost and constraints, estimated along a trajectory.

Each estimate carries the units of what it measures, so the scaled problem, and with it every
iterate, is the same in any units. Only values and first derivatives of the functions are used.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ocjax.formulation.model import Model
from ocjax.numerics.kernel import map_rows
from ocjax.numerics.linalg import epsilon

_N_SAMPLES = 7
_NEGLIGIBLE = 1e-3  # a size this far below what its neighbours imply is an accident of the guess
_PROBE = 0.02  # of a variable's scale, for differences of the costs and constraints


class Scales(NamedTuple):
    """Divide by these to make a quantity of order one. All are positive."""

    state: Array
    control: Array
    duration: Array
    cost: Array
    equality: Array
    inequality: Array
    path: Array
    periodic: Array  # for each control, whether adding 2 pi changes nothing


def estimate_scales(model: Model, xs: Array, us: Array, s: Array, duration: Array) -> Scales:
    """Scales from states and controls, one row of each for every normalised time in `s`."""
    n, m = model.n_states, model.n_controls
    zs = jnp.concatenate([xs, us], 1)
    rows = np.linspace(0, s.size - 1, _N_SAMPLES).round().astype(int)
    ts, samples = model.time(s[rows], duration), zs[rows]
    if model.discrete:
        ts = jnp.minimum(ts, duration - 1)

    def probe(t: Array, z: Array) -> tuple[Array, Array, Array, Array]:
        def outputs(z: Array) -> Array:
            rate = model.dynamics(t, z[:n], z[n:]) - (z[:n] if model.discrete else 0.0)
            cost = model.running_cost(t, z[:n], z[n:])
            return jnp.concatenate([rate, cost[None], model.path_inequality(t, z[:n], z[n:])])

        jacobian, value = jax.jacrev(lambda z: (outputs(z)[:n],) * 2, has_aux=True)(z)
        turns = jnp.concatenate([jnp.zeros((1, m)), jnp.eye(m), 2 * jnp.pi * jnp.eye(m)])
        turned = jax.vmap(outputs)(z + jnp.pad(turns, ((0, 0), (n, 0))))
        return value, jacobian, *(jnp.abs(turned[1:] - turned[0]).reshape(2, m, -1))

    rate, jacobian, nudged, turned = map(
        _mean_size, map_rows(probe, ts, samples, loop=model.fits_kernel)
    )
    periodic = jnp.any(nudged > 0, 1) & jnp.all(turned <= epsilon() ** 0.6 * nudged, 1)
    # A control may act only at second order at the guess, as a thrust angle does.
    gain = jnp.where(periodic, jnp.maximum(jacobian[:, n:], nudged[:, :n].T), jacobian[:, n:])
    seen = jnp.max(_finite(zs), 0)
    seen = jnp.concatenate(
        [jnp.maximum(seen[:n], jnp.abs(model.initial_state)), jnp.where(periodic, 1.0, seen[n:])]
    )
    size = _propagate(model, seen, rate, jnp.concatenate([jacobian[:, :n], gain], 1), duration)
    size = jnp.concatenate([size[:n], jnp.where(periodic, 1.0, size[n:])])

    def running(t: Array, z: Array) -> Array:
        cost = model.running_cost(t, z[:n], z[n:])
        return jnp.concatenate([cost[None], model.path_inequality(t, z[:n], z[n:])])

    def terminal(y: Array) -> Array:
        t = model.time(jnp.ones(()), y[n] if model.free_time else duration)
        parts = model.terminal_cost, model.terminal_equality, model.terminal_inequality
        return jnp.concatenate([jnp.ravel(part(t, y[:n])) for part in parts])

    along = _mean_size(
        jax.vmap(lambda t, z: _variation(lambda z: running(t, z), z, size))(ts, samples)
    )
    at_end = _variation(terminal, jnp.append(xs[-1], duration), jnp.append(size[:n], duration))
    p = model.terminal_equality.size
    # With a free duration, even a constant running cost varies the total.
    flow = along[0] + model.free_time * _mean_size(jax.vmap(running)(ts, samples)[:, 0])
    sizes = duration * flow + at_end[0], at_end[1 : 1 + p], at_end[1 + p :], along[1:]
    scales = Scales(size[:n], size[n:], duration, *map(_or_one, sizes), periodic)  # type: ignore
    return lax.stop_gradient(scales)


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0.0)


def _mean_size(samples: Array) -> Array:
    return jnp.mean(_finite(samples), 0)


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1.0)


def _variation(fn: Callable[[Array], Array], z: Array, size: Array) -> Array:
    """The most that each output changes, to second order, as one variable moves by its size."""
    moves = _PROBE * size * jnp.eye(z.size)
    values = jax.vmap(fn)(z + jnp.concatenate([jnp.zeros((1, z.size)), moves, -moves]))
    up, down = (values[1:] - values[0]).reshape(2, z.size, values.shape[1])
    slope = jnp.where(jnp.isfinite(up - down), _finite(up - down) / 2, _finite(up) + _finite(down))
    return jnp.max(slope / _PROBE + _finite(up + down) / (2 * _PROBE**2), 0)


def _propagate(model: Model, size: Array, rate: Array, jacobian: Array, duration: Array) -> Array:
    """Fill in the sizes that the guess does not show from those of coupled variables."""
    n = model.n_states
    horizon = 1 / jnp.maximum(1 / duration, jnp.diagonal(jacobian))
    coupling = horizon[:, None] * jacobian * (1 - jnp.eye(n, size.size))
    lower, upper = (jnp.concatenate(b) for b in zip(model.state_bounds, model.control_bounds))
    room = jnp.maximum(jnp.abs(lower), jnp.abs(upper))
    drift = jnp.pad(horizon * rate, (0, model.n_controls))

    def spread(_: Array, size: Array) -> Array:
        # Large enough to matter to what it drives, but no larger than it can be driven.
        drives = (coupling > 0) & (size[:n, None] > 0)
        needed = jnp.min(jnp.where(drives, size[:n, None] / coupling, jnp.inf), 0)
        driven = jnp.maximum(drift, jnp.pad(jnp.max(coupling * size, 1), (0, model.n_controls)))
        estimate = _finite(
            jnp.minimum(jnp.where(driven > 0, jnp.minimum(needed, driven), needed), room)
        )
        return jnp.where(size < _NEGLIGIBLE * estimate, estimate, size)

    rounds = min(size.size, 8)
    size = lax.fori_loop(0, rounds, spread, size)
    # If the problem gives no size at all, the controls are taken to be of order one.
    size = jnp.concatenate([size[:n], _or_one(size[n:])])
    return _or_one(lax.fori_loop(0, rounds, spread, size))
