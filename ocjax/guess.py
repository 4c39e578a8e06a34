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
        for name in ("control", "state"):
            value = getattr(self, name)
            if callable(value):
                setattr(self, name, inputs.as_function(name, value, "(s)"))
            elif value is not None:
                setattr(self, name, inputs.as_array(f"the guess's {name}", value))
        for name in ("costate", "multipliers"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, inputs.as_vector(f"the guess's {name}", value))
        if self.final_time is not None:
            self.final_time = inputs.as_scalar("the guess's final_time", self.final_time)
