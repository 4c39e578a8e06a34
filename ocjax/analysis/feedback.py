"""The neighbouring-optimal feedback law: Colunga's (62), and Gershwin and Jacobson's BETA."""

import functools
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax import inputs
from ocjax.analysis import gains as tables
from ocjax.analysis.underived import without_derivative
from ocjax.formulation.accessory import Accessory, Grid, Nominal
from ocjax.formulation.model import Bounds, Model, build_model
from ocjax.numerics import kernel
from ocjax.numerics.curves import Curve, interval
from ocjax.problem import DiscreteProblem, Problem
from ocjax.solution import Solution

import os
_CLOCK_SLACK = float(os.environ.get("SLACK", 0.02))  # of the time to go
_CLOCK_ITERATIONS = 4
_FLAWS = (
    "the solve did not succeed",
    "H_uu is not positive everywhere, as on a singular arc, and there the control gets no feedback",
    "the solution has a conjugate point",
    "a state or inequality constraint is active, and the law does not enforce it",
)


class _Place(NamedTuple):
    """Where a time falls in the tables."""

    rows: tables.Gains  # the nodes on either side
    weights: Array  # (2,)


class FeedbackLaw(eqx.Module):
    """`law(t, x) -> u`, made by `feedback`. A pytree, differentiable in `t` and `x`."""

    valid: Array
    """Whether the law is neighbouring-optimal: False in the cases that `feedback` warns of."""
    _state: Curve
    _control: Curve
    _knots: Array
    _gains: tables.Gains
    _state_units: Array
    _control_units: Array
    _bounds: Bounds
    _free_time: bool = eqx.field(static=True)
    _stepwise: bool = eqx.field(static=True)

    def __call__(self, t: Any, x: Any) -> Array:
        """The control at time `t` and state `x`, within its bounds."""
        return _respond(self, *self._checked(t, x))[0]

    def final_time(self, t: Any, x: Any) -> Array:
        """When the flight from state `x` at time `t` should end."""
        return _respond(self, *self._checked(t, x))[1]

    def gain(self, t: Any) -> Array:
        """du/dx on the nominal trajectory, of shape (controls, states), for each time in `t`."""
        return _gain(self, jnp.asarray(t, self._knots.dtype))

    def __repr__(self) -> str:
        m, n = self._control_units.shape[-1], self._state_units.shape[-1]
        return f"FeedbackLaw(states={n}, controls={m})"

    def _checked(self, t: Any, x: Any) -> tuple[Array, Array]:
        if self._knots.ndim != 1:
            raise ValueError("this is a batch of feedback laws; map over them with jax.vmap")
        t, x = jnp.asarray(t, self._knots.dtype), jnp.asarray(x, self._knots.dtype)
        if t.ndim or x.shape != self._state_units.shape:
            raise ValueError(
                f"the law takes one time and a state of shape {self._state_units.shape}; got "
                f"shapes {t.shape} and {x.shape}. Use jax.vmap for many"
            )
        return t, x

    def _place(self, t: Array) -> _Place:
        knots = self._knots
        slack = 4 * jnp.finfo(knots.dtype).eps * jnp.max(jnp.abs(knots[jnp.array([0, -1])]))
        j = interval(knots, t + slack)
        width = knots[j + 1] - knots[j]
        part = jnp.clip((t - knots[j]) / jnp.where(width > 0, width, 1.0), 0.0, 1.0)
        part *= not self._stepwise
        rows = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, j, 2), self._gains)
        return _Place(rows, jnp.stack([1 - part, part]))

    @property
    def _span(self) -> tuple[Array, Array]:
        return self._knots[0], self._knots[-1]

    def _deviation(self, t: Array, x: Array, index: Array) -> Array:
        """From the nominal trajectory at the time `index`."""
        first, last = self._span
        w = (x - self._state(index)) / self._state_units
        return jnp.append(w, (t - index) / (last - first)) if self._free_time else w


@jax.jit
def _respond(law: FeedbackLaw, t: Array, x: Array) -> tuple[Array, Array]:
    """The control and the final time."""
    first, last = law._span
    index = jnp.clip(t, first, last)
    if law._free_time:
        # The gains must grow as the real flight ends, not the nominal one. So the law moves to
        # the nominal point with the same time to go, unless the clock's is nearly that already.
        def matched(_: Array, index: Array) -> Array:
            rows, weights = law._place(index)
            delay = weights @ rows.rough_delay @ law._deviation(t, x, index)
            return jnp.clip(index - delay * (last - first), first, last)

        target = lax.fori_loop(0, _CLOCK_ITERATIONS, matched, index)
        slack = _CLOCK_SLACK * (last - target)
        index = jnp.clip(index, target - slack, target + slack)
    (rows, weights), w = law._place(index), law._deviation(t, x, index)
    modes = jax.vmap(tables.Gains.modes, (0, None))(rows, w)
    change = jnp.sum(rows.direct * w, 2) + jnp.sum(rows.modal * modes[:, None], 2)
    u = law._control(index) + law._control_units * (weights @ change)
    end = last
    if law._free_time:
        end += t - index + (last - first) * (weights @ jnp.sum(rows.delay * modes, 1))
    return jnp.clip(u, *law._bounds), end


@jax.jit
def _gain(law: FeedbackLaw, t: Array) -> Array:
    if law._knots.ndim > 1:
        return jax.vmap(_gain, (0, None))(law, t)
    if t.ndim:
        return jax.vmap(_gain, (None, 0))(law, t)
    rows, weights = law._place(t)
    both = rows.direct - rows.modal @ (rows.misses / rows.reach[..., None])
    scaled = jnp.tensordot(weights, both, 1)[:, : law._state_units.size]
    return law._control_units[:, None] * scaled / law._state_units


def feedback(problem: Problem | DiscreteProblem, solution: Solution) -> FeedbackLaw:
    """The law `(t, x) -> u` that stays optimal, to first order, near a solution from any method.

    It meets the terminal constraints, corrects a free final time and keeps the control within
    its bounds. Outside `jit`, warns if the solution is not a regular minimum.
    """
    if not isinstance(problem, Problem | DiscreteProblem):
        raise TypeError(f"problem must be a Problem or a DiscreteProblem; got {problem!r}")
    nominal, integrator = Nominal.of(solution), solution.method.integrator
    # Euler's method is chosen to reproduce a given grid, so it gets the gains of that grid.
    grid = Grid(integrator, 1) if integrator.order == 1 else Grid.finer_than(solution)
    law, sound = _feedback(grid, inputs.Sealed.of((problem, nominal)), solution.success)
    if (known := inputs.known(sound)) is not None and not known.all():
        causes = "; ".join(flaw for flaw, absent in zip(_FLAWS, known) if not absent)
        warnings.warn(f"The feedback law is not neighbouring-optimal: {causes}.", stacklevel=2)
    return law


@functools.partial(jax.jit, static_argnums=0)
def _feedback(grid: Grid, sealed: inputs.Sealed, solved: Array) -> tuple[FeedbackLaw, Array]:
    problem, nominal = sealed.open()
    model = build_model(problem)
    nominal.check(model)
    stepwise = model.discrete or grid.substeps == 1

    def build(model: Model, nominal: Nominal) -> tuple[FeedbackLaw, Array]:
        def sweep() -> tuple:
            accessory = Accessory.along(model, nominal, grid)
            return tables.sweep(accessory, stepwise), accessory.units, accessory.flat

        found, units, flat = kernel.fuse(sweep)
        knots = jnp.append(flat.t, nominal.ts[-1])
        gains = tables.tabulate(
            found, (knots[-1] - flat.t) / units.duration, model.n_states, model.free_time
        )
        # With fewer substeps left than constraints, the gains mean nothing. The last that do
        # are held to the end.
        real = flat.h > 0
        left = real.sum() - jnp.cumsum(real) + real
        held = jnp.sum(left >= (1 if stepwise else nominal.multipliers.size + 1)) - 1
        rows = jnp.minimum(jnp.arange(knots.size), jnp.maximum(held, 0))
        sound = jnp.stack([solved, found.regular, found.minimum, ~found.constrained])
        law = FeedbackLaw(
            valid=jnp.all(sound),
            _state=nominal.curves.state,
            _control=nominal.curves.control,
            _knots=knots,
            _gains=jax.tree.map(lambda a: a[rows], gains),
            _state_units=units.state,
            _control_units=units.control,
            _bounds=model.control_bounds,
            _free_time=model.free_time,
            _stepwise=stepwise,
        )
        return law, sound

    return without_derivative(build, model, nominal)
