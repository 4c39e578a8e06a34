"""Compile a computation for the CPU as one kernel, not as many dispatched operations.

XLA emits a call marked `xla_cpu_small_call` as a single function, but fails to compile if the
call holds anything that needs its runtime. So the jaxpr is inspected first: such primitives are
replaced (`rewrites`), and if one remains, only the loops that are free of it are marked.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from ocjax.numerics.rewrites import stand_in

T = TypeVar("T")

portable = jax.make_user_context(os.environ.get("OCJAX_PORTABLE") == "1")
"""`with portable(True):` traces the accelerator path, even on a CPU."""


def on_cpu() -> bool:
    """Whether to trace the CPU path."""
    return jax.default_backend() == "cpu" and not portable.value


def fuse(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)`, as one kernel where possible. The call cannot be differentiated.

    On a CPU, `vmap` of the call runs its members one after another, so none waits for the
    slowest. `fn` may close over traced values, and must return a pytree of arrays.
    """
    if not on_cpu():
        return fn(*args)
    traced, shapes = jax.make_jaxpr(lambda: fn(*args), return_shape=True)()
    rewritten, whole = _rewrite(traced.jaxpr, {}, mark_loops=False)
    if not whole:
        rewritten, _ = _rewrite(traced.jaxpr, {}, mark_loops=True)

    def evaluate(*consts: Any) -> list[Any]:
        return jax.core.eval_jaxpr(rewritten, consts)

    call = _one_by_one(_marked(evaluate) if whole else evaluate)
    return jax.tree.unflatten(jax.tree.structure(shapes), call(*traced.consts))


def fits(jaxpr: Any) -> bool:
    """Whether `jaxpr` can be part of a kernel."""
    return on_cpu() and _rewrite(jaxpr, {}, mark_loops=False)[1]


def map_rows(fn: Callable[..., T], *rows: Any, loop: bool) -> T:
    """`vmap(fn)(*rows)`. Inside a kernel a `loop` compiles sooner and runs faster."""
    return lax.map(lambda row: fn(*row), rows) if loop else jax.vmap(fn)(*rows)


def _marked(fn: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    @jax.jit
    def kernel(*args: Any) -> list[Any]:
        # A copy keeps jit from forwarding an input, which would put the mark on its producer.
        return [jax.numpy.copy(out) for out in fn(*args)]

    def call(*args: Any) -> list[Any]:
        # Every output carries the mark, since the caller may drop any of them.
        return [
            set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
            for out in kernel(*args)
        ]

    return call


def _one_by_one(fn: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    call = custom_vmap(fn)

    @call.def_vmap
    def _(size: int, batched: list[bool], *args: Any) -> tuple[list[Any], list[bool]]:
        def member(own: list[Any]) -> list[Any]:
            return call(*(shared if x is None else x for x, shared in zip(own, args)))

        outs = lax.map(member, [x if b else None for x, b in zip(args, batched)])
        return outs, [True] * len(outs)

    return call


def _rewrite(item: Any, seen: dict[int, Any], mark_loops: bool) -> tuple[Any, bool]:
    """A jaxpr, or a parameter that holds some, with stand-ins; and whether it fits a kernel."""
    if isinstance(item, tuple):
        parts = [_rewrite(part, seen, mark_loops) for part in item]
        if all(new is old for (new, _), old in zip(parts, item)):
            return item, all(ok for _, ok in parts)
        make = getattr(type(item), "_make", tuple)
        return make(new for new, _ in parts), all(ok for _, ok in parts)
    if not isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        return item, True
    if id(item) not in seen:
        if isinstance(item, core.Jaxpr):
            pairs = [_rewrite_equation(eqn, seen, mark_loops) for eqn in item.eqns]
            same = all(new is old for (new, _), old in zip(pairs, item.eqns))
            new = item if same else item.replace(eqns=[eqn for eqn, _ in pairs])
            seen[id(item)] = new, all(ok for _, ok in pairs), item
        else:
            inner, ok = _rewrite(item.jaxpr, seen, mark_loops)
            seen[id(item)] = item if inner is item.jaxpr else item.replace(jaxpr=inner), ok, item
    return seen[id(item)][:2]


def _rewrite_equation(eqn: Any, seen: dict[int, Any], mark_loops: bool) -> tuple[Any, bool]:
    avals = [var.aval for var in eqn.invars]
    replacement = stand_in(eqn.primitive.name, avals, eqn.params)
    if callable(replacement):
        return _as_call(eqn, functools.partial(replacement, **eqn.params)), True
    if mark_loops and eqn.primitive.name in ("scan", "while"):
        loop, ok = _rewrite_equation(eqn, {}, mark_loops=False)
        if ok:
            run = lambda *args: loop.primitive.bind(*args, **loop.params)
            return _as_call(eqn, _marked(run)), True
    parts = {key: _rewrite(value, seen, mark_loops) for key, value in eqn.params.items()}
    if any(new is not eqn.params[key] for key, (new, _) in parts.items()):
        eqn = eqn.replace(params={key: new for key, (new, _) in parts.items()})
    return eqn, replacement and all(ok for _, ok in parts.values())


def _as_call(eqn: Any, fn: Callable[..., Any]) -> Any:
    """An equation that computes `eqn`'s outputs from its inputs by calling `fn`."""

    def stand_in_call(*args: Any) -> list[Any]:
        return [jax.numpy.copy(out) for out in jax.tree.leaves(fn(*args))]

    shapes = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]
    (call,) = jax.make_jaxpr(jax.jit(stand_in_call))(*shapes).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
