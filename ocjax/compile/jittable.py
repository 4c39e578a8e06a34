"""Results that users evaluate, and so may hand to `jax.jit` as functions."""

import types
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jax.tree_util import Partial


class Jittable(eqx.Module):
    """`jax.jit` takes it and its methods, which are still pytrees.

    `jit` hashes its function, and equinox would hash the module's arrays, which fails.
    """

    __hash__ = object.__hash__

    def __eq__(self, other: object) -> Any:
        return self is other or eqx.tree_equal(self, other)

    if not TYPE_CHECKING:  # which would take any name for an attribute

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is not types.MethodType or name[0] == "_" or found.__self__ is not self:
                return found
            method = Partial(found.__func__, self)
            vars(method).update(__doc__=found.__doc__, __name__=name, __wrapped__=found)
            return method
