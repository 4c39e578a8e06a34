"""Root finders. Each asks for one evaluation of the function and its Jacobian at a time."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ocjax.numerics.autodiff import select
from ocjax.numerics.least_squares import Chain
from ocjax.numerics.linalg import epsilon, largest
from ocjax.numerics.settings import Settings

Restrict = Callable[[Array, Array], Array]
"""`(y, step) ->` as much of the step as keeps y in the function's domain."""


class Linear(NamedTuple):
    """A function about a point. Where it could not be evaluated, `r` is not finite."""

    y: Array
    r: Array
    jacobian: Chain


class Search(NamedTuple):
    """The state of a root finder."""

    trial: Array  # where to evaluate next
    base: Linear  # the last point accepted
    distance: Array  # the length of its residual; infinite before there is one
    size: Array  # what governs the step: a fraction, a length or a damping
    memory: tuple


class Verdict(NamedTuple):
    """Whether to give up, and if so whether the Jacobian is to blame."""

    stuck: Array
    singular: Array


class RootFinder(Settings):
    """A rule for choosing the next point to try."""

    _projects: ClassVar[bool] = True
    """Whether to fix the costate's length and free the cost's weight, where that is possible."""

    def start(self, blank: Linear) -> Search:
        """A search that will first try `blank.y`."""
        infinite = jnp.full((), jnp.inf, blank.y.dtype)
        return Search(blank.y, blank, infinite, *self._initial(blank.y))

    def _initial(self, y: Array) -> tuple[Array, tuple]:
        raise NotImplementedError

    def update(self, search: Search, here: Linear, restrict: Restrict) -> tuple[Search, Verdict]:
        """Take in the function at `search.trial`, and choose the next trial."""
        raise NotImplementedError


def _length(v: Array) -> Array:
    length = jnp.sqrt(jnp.sum(v * v))
    return jnp.where(length == length, length, jnp.inf)


def _negligible(step: Array, y: Array) -> Array:
    return ~(largest(step / (1 + jnp.abs(y))) > epsilon()) | ~jnp.isfinite(largest(step))


class Newton(RootFinder):
    """Newton's method, with the step cut back until the residual falls."""

    _projects = False

    def _initial(self, y: Array) -> tuple[Array, tuple]:
        return jnp.ones(()), ()

    def update(self, search: Search, here: Linear, restrict: Restrict) -> tuple[Search, Verdict]:
        distance, fraction = _length(here.r), search.size
        accept = distance < (1 - 1e-4 * fraction) * search.distance
        base, reached = select(accept, (here, distance), (search.base, search.distance))
        # The least of the parabola through what is known of the squared residual.
        least = fraction / ((distance / reached) ** 2 - 1 + 2 * fraction)
        cut = jnp.clip(least, 0.2, 0.5)
        fraction = jnp.where(accept, jnp.minimum(1.0, 4 * fraction), cut * fraction)
        newton, pivot = base.jacobian.solve(-base.r)
        step = restrict(base.y, fraction * newton)
        fraction = jnp.minimum(fraction, 2 * _length(step) / _length(newton))
        singular = ~(pivot > 100 * epsilon())
        stuck = singular | (fraction < 1e-7) | _negligible(step, base.y)
        return Search(base.y + step, base, reached, fraction, ()), Verdict(stuck, singular)


class NewtonFlow(RootFinder):
    """Brown and Johnson's generalised Newton method.

    It integrates their equation (40), along which the residual shrinks on a straight line: by
    Runge-Kutta steps far from the root and Euler steps near it, sized by their rule (43).
    """

    def _initial(self, y: Array) -> tuple[Array, tuple]:
        # The stage that the trial is for, the step's order, its first slope and its mean slope.
        none = jnp.zeros((), int)
        return jnp.full((), jnp.inf, y.dtype), (none, none + 1, 0 * y, 0 * y)

    def update(self, search: Search, here: Linear, restrict: Restrict) -> tuple[Search, Verdict]:
        (stage, order, first, mean), h, distance = search.memory, search.size, _length(here.r)
        newton, pivot = here.jacobian.solve(-here.r)
        slope = newton / distance
        regular = (pivot > 100 * epsilon()) & jnp.isfinite(distance + largest(slope))

        # At the end of a step, the residual's miss of the straight line measures its error.
        opening = jnp.isinf(search.distance)
        miss = here.r - search.base.r * (1 - h / search.distance)
        error = _length(miss) / h
        natural = _length(search.base.jacobian.solve(miss)[0]) / _length(h*first)
        error = jnp.where(NAT==1, natural, jnp.where(NAT==2, jnp.minimum(natural,error), error))
        error = jnp.where(regular, error, jnp.inf)
        factor = jnp.clip((1 / ((order + 1) * error)) ** (1 / order), R_LO, R_HI)
        accept = (stage == 0) & ((distance < search.distance) | ((NAT>0) & (error<1))) & (regular | opening)
        factor = jnp.where(accept, factor, jnp.minimum(factor, 0.5))
        kept = search.base, search.distance, first
        base, reached, first = select(accept, (here, distance, slope), kept)
        length = jnp.minimum(jnp.where(opening, jnp.inf, h * factor), reached)
        length *= jnp.minimum(
            1.0, _length(restrict(base.y, length * first)) / _length(length * first)
        )
        far = reached > FAR * length
        fresh = length, far.astype(int), jnp.where(far, 4, 1), first / 6
        fresh_step = jnp.where(far, 0.5, 1.0) * length * first

        # Within a Runge-Kutta step, stages 1 and 2 lie half-way and stage 3 at the end.
        mean += slope / jnp.where(stage == 3, 6, 3)
        inner_step = h * jnp.where(stage == 3, mean, jnp.where(stage == 1, 0.5, 1.0) * slope)
        inner = h, (stage + 1) % 4, order, mean
        step, (h, stage, order, mean) = select(
            (stage > 0) & regular, (inner_step, inner), (fresh_step, fresh)
        )
        step, singular = restrict(base.y, step), opening & ~regular
        stuck = singular | ~(h > 1e-7 * reached) | _negligible(step, base.y)
        search = Search(base.y + step, base, reached, h, (stage, order, first, mean))
        return search, Verdict(stuck, singular)


class LevenbergMarquardt(RootFinder):
    """Gauss-Newton steps, damped by how well the last one did. The most dependable."""

    def _initial(self, y: Array) -> tuple[Array, tuple]:
        # The fall of the squared residual that was predicted, and the count of useless steps.
        return jnp.full((), MU0, y.dtype), (jnp.ones(()), jnp.zeros((), int))

    def update(self, search: Search, here: Linear, restrict: Restrict) -> tuple[Search, Verdict]:
        (predicted, idle), distance = search.memory, _length(here.r)
        opening, accept = jnp.isinf(search.distance), distance < search.distance
        gain = (search.distance**2 - distance**2) / predicted
        taken = search.trial - search.base.y
        miss = here.r - search.base.r - search.base.jacobian.times(taken)
        D = search.base.jacobian.links.shape[1]
        bend = _length(search.base.jacobian.solve(miss, jnp.sqrt(search.size) * search.distance)[0][:D]) / _length(taken[:D])
        gain = jnp.where(NAT==2, jnp.fmax(gain, 1-bend), jnp.where(NAT==1,1-bend,gain))
        accept |= (NAT>0)&(bend<BEND)
        factor = jnp.where(accept, jnp.maximum(DOWN, 1 - (2 * gain - 1) ** 3), UP)
        size = search.size * jnp.where(opening, 1.0, jnp.minimum(factor, UP))
        idle = jnp.where(distance < 0.999 * search.distance, 0, idle + 1)
        base, reached = select(accept, (here, distance), (search.base, search.distance))
        # Damping in proportion to the residual keeps the convergence quadratic.
        damping = jnp.sqrt(size) * reached
        step, _ = base.jacobian.solve(-base.r, damping)
        step = restrict(base.y, step)
        predicted = reached**2 - _length(base.r + base.jacobian.times(step)) ** 2
        stuck = (idle > 15) | _negligible(step, base.y)
        search = Search(base.y + step, base, reached, size, (predicted, idle))
        return search, Verdict(stuck, jnp.array(False))


R_LO=.2;R_HI=4.;NAT=0;BEND=.5
FAR, MU0, DOWN, UP = 3, 1.0, 0.2, 8
