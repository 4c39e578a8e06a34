"""One-step integrators, as coefficient tables."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax.numerics.settings import Settings

Field = Callable[[Array, Array, Any], Array]
"""`(t, y, parameters) -> dy/dt`."""


class Integrator(Settings):
    """A rule for advancing an ordinary differential equation by one step."""

    order: ClassVar[int]

    def step(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> Array:
        """The state at `t + h`."""
        raise NotImplementedError


def combine(weights: Sequence[float], slopes: Sequence[Array]) -> Any:
    """The weighted sum of `slopes`, leaving out those of zero weight."""
    terms = [k if w == 1 else w * k for w, k in zip(weights, slopes) if w]
    return sum(terms[1:], terms[0])


class ExplicitRungeKutta(Integrator):
    """An explicit method given by its Butcher table; `a` has a row per stage after the first."""

    a: ClassVar[tuple[tuple[float, ...], ...]]
    b: ClassVar[tuple[float, ...]]

    def slopes(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> list[Array]:
        """The field at each stage."""
        slopes = [field(t, y, parameters)]
        for row in self.a:
            slopes.append(field(t + sum(row) * h, y + h * combine(row, slopes), parameters))
        return slopes

    def step(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> Array:
        return y + h * combine(self.b, self.slopes(field, t, y, h, parameters))


class Euler(ExplicitRungeKutta):
    """The forward Euler method, of order 1.

    It takes no arguments: the method's `n_steps` sets its steps.

    Example::

        method = ocjax.InteriorPoint(integrator=ocjax.Euler(), n_steps=1000)
    """

    order = 1
    a = ()
    b = (1.0,)


class RK4(ExplicitRungeKutta):
    """The classical Runge-Kutta method, of order 4.

    It takes no arguments: the method's `n_steps` sets its steps.

    Example::

        method = ocjax.Shooting(integrator=ocjax.RK4(), n_steps=200)
    """

    order = 4
    a = ((0.5,), (0.0, 0.5), (0.0, 0.0, 1.0))
    b = (1 / 6, 1 / 3, 1 / 3, 1 / 6)

    def step(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> Array:
        # Each stage needs only the one before, so a loop serves, and the field compiles once.
        def stage(carry: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
            slope, total = carry
            slope = field(t + row[0] * h, y + row[0] * h * slope, parameters)
            return (slope, total + row[1] * slope), None

        table = jnp.array([[0.0, *(row[-1] for row in self.a)], self.b], y.dtype).T
        zero = jnp.zeros_like(y)
        (_, total), _ = lax.scan(jax.checkpoint(stage, prevent_cse=False), (zero, zero), table)
        return y + h * total
