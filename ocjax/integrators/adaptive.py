"""Integrators that estimate their own error, and so can choose their steps."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ocjax.integrators.explicit import ExplicitRungeKutta, Field, Integrator

Drift = Callable[[Array], Array]
"""The linear map from y to the rates of its positions; zero in every other component."""


class Adaptive(Integrator):
    """An integrator with an error estimate."""

    error_order: ClassVar[int]
    """The estimate varies as the step to this power."""
    usual_steps: ClassVar[int]
    """A budget of steps that takes most problems to full accuracy."""

    def attempt(
        self, field: Field, t: Array, Y: Array, h: Array, parameters: Any, drift: Drift | None
    ) -> tuple[Array, Array]:
        """`Y` at `t + h`, and an estimate of the state's error. Only `Nystrom` needs `drift`.

        The first row of `Y` is the state, and the others are variations of it.
        """
        raise NotImplementedError

    def step_factor(self, ratio: Array) -> Array:
        """What to multiply the step by, after an error of `ratio` times the tolerance."""
        return jnp.clip(0.85 * ratio ** (-1 / self.error_order), 0.15, 4.0)


def with_variations(fn: Callable[[Array], Array], Y: Array) -> Array:
    """`fn` of the first row, above its derivative along each of the other rows."""
    along = lambda direction: jax.jvp(fn, (Y[0],), (direction,))
    value, slopes = jax.vmap(along, out_axes=(None, 0))(Y[1:])
    return jnp.concatenate([value[None], slopes])


class EmbeddedRungeKutta(ExplicitRungeKutta, Adaptive):
    """A pair of explicit methods on the same stages; `b_lower` has the lower order."""

    b_lower: ClassVar[tuple[float, ...]]

    def step(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> Array:
        slopes = self._stages(len(self.b), lambda t, y: field(t, y, parameters), t, y, h)
        return y + h * _weighted(self.b, slopes)

    def attempt(
        self, field: Field, t: Array, Y: Array, h: Array, parameters: Any, drift: Drift | None
    ) -> tuple[Array, Array]:
        b = np.pad(self.b, (0, len(self.b_lower) - len(self.b)))
        varied = lambda t, Y: with_variations(lambda y: field(t, y, parameters), Y)
        slopes = self._stages(b.size, varied, t, Y, h)
        return Y + h * _weighted(b, slopes), h * _weighted(b - self.b_lower, slopes[:, 0])

    def _stages(self, count: int, rate: Callable, t: Array, y: Array, h: Array) -> Array:
        """The slope at each stage. A loop compiles the field once, not once a stage."""
        table = np.array([np.pad(row, (0, count - len(row))) for row in ((), *self.a)[:count]])

        def stage(slopes: Array, item: tuple[Array, Array, Array]) -> tuple[Array, None]:
            i, node, row = item
            slope = rate(t + node * h, y + h * _weighted(row, slopes))
            return lax.dynamic_update_index_in_dim(slopes, slope, i, 0), None

        items = jnp.arange(count), jnp.asarray(table.sum(1), y.dtype), jnp.asarray(table, y.dtype)
        return lax.scan(stage, jnp.zeros((count, *y.shape), y.dtype), items)[0]


def _weighted(weights: Any, slopes: Array) -> Array:
    column = jnp.asarray(weights, slopes.dtype).reshape(-1, *[1] * (slopes.ndim - 1))
    return jnp.sum(column * slopes, 0)


class Dopri5(EmbeddedRungeKutta):
    """Dormand and Prince's pair of orders 5 and 4. Adaptive in the indirect methods.

    It takes no arguments: the method's `tol` sets its steps there, and `n_steps` elsewhere.

    Example::

        method = ocjax.Shooting(integrator=ocjax.Dopri5(), tol=1e-6)
    """

    order, error_order, usual_steps = 5, 5, 1000
    a = (
        (1 / 5,),
        (3 / 40, 9 / 40),
        (44 / 45, -56 / 15, 32 / 9),
        (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (35 / 384, 0.0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    )
    b = a[-1]
    b_lower = (5179 / 57600, 0.0, 7571 / 16695, 393 / 640, -92097 / 339200, 187 / 2100, 1 / 40)


class Dopri8(EmbeddedRungeKutta):
    """Prince and Dormand's pair of orders 8 and 7, in 13 stages. Adaptive like `Dopri5`.

    It is the default of `Shooting`, and takes no arguments.

    Example::

        method = ocjax.Shooting(integrator=ocjax.Dopri8(), tol=1e-12)
    """

    order, error_order, usual_steps = 8, 8, 240
    # fmt: off
    a = (
        (1 / 18,),
        (1 / 48, 1 / 16),
        (1 / 32, 0.0, 3 / 32),
        (5 / 16, 0.0, -75 / 64, 75 / 64),
        (3 / 80, 0.0, 0.0, 3 / 16, 3 / 20),
        (29443841 / 614563906, 0.0, 0.0, 77736538 / 692538347, -28693883 / 1125000000,
         23124283 / 1800000000),
        (16016141 / 946692911, 0.0, 0.0, 61564180 / 158732637, 22789713 / 633445777,
         545815736 / 2771057229, -180193667 / 1043307555),
        (39632708 / 573591083, 0.0, 0.0, -433636366 / 683701615, -421739975 / 2616292301,
         100302831 / 723423059, 790204164 / 839813087, 800635310 / 3783071287),
        (246121993 / 1340847787, 0.0, 0.0, -37695042795 / 15268766246, -309121744 / 1061227803,
         -12992083 / 490766935, 6005943493 / 2108947869, 393006217 / 1396673457,
         123872331 / 1001029789),
        (-1028468189 / 846180014, 0.0, 0.0, 8478235783 / 508512852, 1311729495 / 1432422823,
         -10304129995 / 1701304382, -48777925059 / 3047939560, 15336726248 / 1032824649,
         -45442868181 / 3398467696, 3065993473 / 597172653),
        (185892177 / 718116043, 0.0, 0.0, -3185094517 / 667107341, -477755414 / 1098053517,
         -703635378 / 230739211, 5731566787 / 1027545527, 5232866602 / 850066563,
         -4093664535 / 808688257, 3962137247 / 1805957418, 65686358 / 487910083),
        (403863854 / 491063109, 0.0, 0.0, -5068492393 / 434740067, -411421997 / 543043805,
         652783627 / 914296604, 11173962825 / 925320556, -13158990841 / 6184727034,
         3936647629 / 1978049680, -160528059 / 685178525, 248638103 / 1413531060, 0.0),
    )
    b = (14005451 / 335480064, 0.0, 0.0, 0.0, 0.0, -59238493 / 1068277825, 181606767 / 758867731,
         561292985 / 797845732, -1041891430 / 1371343529, 760417239 / 1151165299,
         118820643 / 751138087, -528747749 / 2220607170, 1 / 4)
    b_lower = (13451932 / 455176623, 0.0, 0.0, 0.0, 0.0, -808719846 / 976000145,
               1757004468 / 5645159321, 656045339 / 265891186, -3867574721 / 1518517206,
               465885868 / 322736535, 53011238 / 667516719, 2 / 45, 0.0)
    # fmt: on


class Nystrom(Adaptive):
    """Brown and Johnson's combination step, for accelerations that do not depend on velocity.

    Three Runge-Kutta-Nystrom steps of order 4 advance the state. One step across all three
    carries the derivatives, and gives Richardson's estimate of the error.

    It works only in `Shooting`, on a state of positions and then velocities. It takes no
    arguments: the method's `tol` sets its steps.

    Example::

        method = ocjax.Shooting(integrator=ocjax.Nystrom())
        solution = ocjax.solve(ocjax.models.orbital_injection(), method, guess)
    """

    order, error_order, usual_steps = 4, 5, 1000

    def step(self, field: Field, t: Array, y: Array, h: Array, parameters: Any) -> Array:
        raise ValueError(
            "Nystrom integrates the second-order form of the state and costate equations, so it "
            "works only in Shooting; use RK4() or Dopri5() here"
        )

    def attempt(
        self, field: Field, t: Array, Y: Array, h: Array, parameters: Any, drift: Drift | None
    ) -> tuple[Array, Array]:
        assert drift is not None
        triple = with_variations(lambda y: _nystrom_step(field, drift, t, y, h, parameters), Y)

        def third(i: Array, y: Array) -> Array:
            return _nystrom_step(field, drift, t + i * h / 3, y, h / 3, parameters)

        fine = lax.fori_loop(0, 3, third, Y[0])
        error = (fine - triple[0]) / (3**self.order - 1)
        return jnp.concatenate([(fine + error)[None], triple[1:]]), error


def _nystrom_step(
    field: Field, drift: Drift, t: Array, y: Array, h: Array, parameters: Any
) -> Array:
    """Order 4 from three evaluations."""

    def stage(previous: Array, node: Array) -> tuple[Array, Array]:
        at = y + node * h * drift(y + node * h / 2 * previous)
        kick = field(t + node * h, at, parameters) - drift(at)
        return kick, kick

    first, middle, last = lax.scan(stage, jnp.zeros_like(y), jnp.array([0, 0.5, 1], y.dtype))[1]
    return y + h * (drift(y + h * (first + 2 * middle) / 6) + (first + 4 * middle + last) / 6)
