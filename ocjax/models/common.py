"""Pieces that several models share.

Every model's functions live at module level, so building a model again compiles nothing.
"""

from typing import Any

from jax import Array


def elapsed_time(t: Array, x: Array, args: Any) -> Array:
    """The cost of a least-time problem."""
    return t


def miss_of_target(t: Array, x: Array, args: Any) -> Array:
    """The leading states less `args["target"]`."""
    return x[: args["target"].size] - args["target"]


def choose(name: str, value: Any, options: dict[Any, Any]) -> Any:
    """`options[value]`, or an error that lists the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return options[value]
