"""Derivative helpers shared by the formulations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def second_order(
    fn: Callable[[Array], Array], z: Array, weights: Array | Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """`fn(z)`, its Jacobian, and the Hessian of `weights @ fn(z)`, from one call site of `fn`.

    The weights may be a function of `fn(z)`; they are not differentiated.
    """

    def value_and_gradient(z: Array) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(fn, z)
        return value, pull_back(
            weights(lax.stop_gradient(value)) if callable(weights) else weights
        )[0]

    def along(direction: Array) -> tuple[Array, tuple[Array, Array]]:
        (value, _), slopes = jax.jvp(value_and_gradient, (z,), (direction,))
        return value, slopes

    value, (jacobian, hessian) = jax.vmap(along, out_axes=(None, -1))(jnp.eye(z.size))
    return value, jacobian, hessian


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def nan_unless(valid: Array, tangents: T) -> T:
    """The linear map that leaves `tangents` alone if `valid` and makes them NaN if not.

    Multiplying by NaN would also spoil, in reverse mode, a gradient that never used these
    values. Here a zero cotangent stays zero.
    """

    def forward(_: Any, x: T) -> T:
        return jax.tree.map(lambda a: jnp.where(valid, a, jnp.nan), x)

    def backward(_: Any, x: T) -> T:
        return jax.tree.map(lambda a: jnp.where(valid | (a == 0), a, jnp.nan), x)

    return lax.custom_linear_solve(lambda x: x, tangents, forward, backward)
