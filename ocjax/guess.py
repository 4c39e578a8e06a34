"""Where a solve starts."""

import dataclasses
from typing import Any

import equinox as eqx

from ocjax import inputs


class Guess(eqx.Module):
    """A starting point; whatever is left out, the method chooses.

    `control` and `state` are each a constant vector, an array with one row per evenly spaced
    time, or a function of normalised time s in [0, 1]. `costate` is the initial costate, and
    `multipliers` are those of `terminal_equality`.
    """

    _: dataclasses.KW_ONLY
    control: Any = None
    state: Any = None
    costate: Any = None
    multipliers: Any = None
    final_time: Any = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            name, value = field.name, getattr(self, field.name)
            if callable(value) and name in ("control", "state"):
                setattr(self, name, inputs.as_function(name, value, "(s)"))
            elif value is not None:
                # Shapes are checked against the problem, so that a Guess can hold a batch.
                setattr(self, name, inputs.as_array(f"the guess's {name}", value))
