"""The outer loop of every method: limits, the test for success, the best iterate, history."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax.methods.base import Method
from ocjax.numerics import packing
from ocjax.solution import History, Report, Residuals
from ocjax.status import Culprit, Status, first_of


class Check(NamedTuple):
    """What a method finds at an iterate."""

    cost: Array  # in the user's units
    residuals: Residuals
    keep: Any  # the arrays to hand back if this iterate is the best
    verdict: Any = Status.success  # any other status ends the solve, at this iterate
    rank: Array | None = None  # the lowest is the best; by default the worst residual


class Log(NamedTuple):
    """The iterations so far. Passing it on lets several loops share one limit and history."""

    n_iterations: Array
    rows: Array

    @classmethod
    def empty(cls, method: Method) -> "Log":
        shape = method.max_iterations + 1, len(History._fields)
        return cls(jnp.zeros((), int), jnp.full(shape, jnp.nan, float))


class Outcome(NamedTuple):
    """How a loop ended."""

    best: Any  # the `keep` of the best iterate
    state: Any  # the last state, for its counters
    status: Any
    residuals: Residuals
    log: Log

    def report(self, discretization_error: Any, details: Any = None) -> Report:
        """The outcome as a report that blames nobody."""
        history = History(*self.log.rows.T)
        error = jnp.asarray(discretization_error, float)
        count = self.log.n_iterations
        return Report(self.status, self.residuals, count, history, error, Culprit.of(), details)


def iterate(
    method: Method,
    examine: Callable[[Any], tuple[Check, Any]],
    advance: Callable[[Any, Any], tuple[Any, Array, Any]],
    state: Any,
    keep: Any,
    log: Log | None = None,
) -> Outcome:
    """Alternate the two hooks, each traced once, until the solve ends.

    `examine(state)` gives a `Check` and any work that `advance(state, work)` can reuse. That
    gives the next state, the size of the step, and `Status.success` to go on or another status
    to give up. `keep` only shows the shapes of `Check.keep`.
    """

    def body(carry: tuple) -> tuple:
        _, state, step_size, status, best, (count, rows) = carry
        check, work = examine(state)
        residuals = Residuals(*(jnp.asarray(r, float) for r in check.residuals))
        worst = residuals.worst()
        finite = jnp.isfinite(worst) & jnp.isfinite(check.cost)
        converged = finite & (worst <= method._tolerance)
        judged = check.verdict != Status.success
        rank = jnp.where(finite, worst if check.rank is None else check.rank, jnp.inf)
        better = converged | (judged & finite) | (rank < best[0]) | jnp.isnan(best[0])
        best = lax.cond(better, lambda: (rank, check.keep, residuals), lambda: best)

        row = jnp.stack(
            [
                check.cost,
                jnp.maximum(residuals.dynamics, residuals.constraint),
                jnp.maximum(residuals.stationarity, residuals.transversality),
                step_size,
            ]
        )
        rows = lax.dynamic_update_index_in_dim(rows, row, count, 0)
        if method.verbose:
            jax.debug.callback(_print_row, count, row, ordered=True)

        stop = converged | judged | ~finite | (count >= method.max_iterations)
        ending = first_of(
            (converged, Status.success),
            (judged, check.verdict),
            (~finite, Status.non_finite),
            otherwise=Status.max_iterations,
        )

        def step() -> tuple:
            following, size, status = advance(state, work)
            return following, jnp.asarray(size, float), status

        state, step_size, status = packing.unless(stop, (state, step_size, ending), step)
        going = ~stop & (status == Status.success)
        return going, state, step_size, status, best, Log(count + going, rows)

    nan = jnp.full((), jnp.nan, float)
    best = nan, keep, Residuals(nan, nan, nan, nan)
    carry = jnp.array(True), state, nan, Status.success, best, log or Log.empty(method)
    _, state, _, status, (_, kept, residuals), record = packing.while_first(body, carry)
    return Outcome(kept, state, status, residuals, record)


def _print_row(count: Any, row: Any) -> None:
    if count == 0:
        print(f"{'iteration':>9} {'cost':>17} {'constraint':>11} {'stationarity':>13} {'step':>9}")
    cost, constraint, stationarity, step = map(float, row)
    size = "" if step != step else f"{step:.2g}"
    print(f"{int(count):9d} {cost:17.10g} {constraint:11.2e} {stationarity:13.2e} {size:>9}")
