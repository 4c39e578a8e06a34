"""Why a gradient method ended without success: the constraint to blame, or a locked final time."""

import jax.numpy as jnp
from jax import Array

from ocjax.formulation.stages import Stages, Values
from ocjax.methods.loop import Outcome
from ocjax.solution import History
from ocjax.status import Culprit, Part, Status

_NEARLY_MET = 1e-2  # scaled miss
_FAR_FROM_STATIONARY = 1e-2
_FROM_ABOVE = 0.95  # of the last duration; a start below this followed the advice
_LEAST_EVIDENCE = 4  # iterations


def locked_in(outcome: Outcome, durations: Array) -> Array:
    """Whether the solve shows the lock-in that Powers and Shieh describe.

    Above the optimal time many controls meet the constraints. The iterates reach one, and then
    creep along the floor of the penalties' valley: the constraints stay nearly met, the gradient
    stays large, and the duration and the cost sink slowly.
    """
    history, last = History(*outcome.log.rows.T), outcome.log.n_iterations
    rows, middle = jnp.arange(durations.size), last // 2
    late = (rows >= middle) & (rows <= last)
    creeping = (history.constraint <= _NEARLY_MET) & (history.stationarity >= _FAR_FROM_STATIONARY)
    sinking = (durations[last] <= durations[middle]) & (history.cost[last] <= history.cost[middle])
    from_above = durations[0] >= _FROM_ABOVE * durations[last]
    gave_up = (outcome.status == Status.max_iterations) | (outcome.status == Status.stalled)
    return gave_up & (last >= _LEAST_EVIDENCE) & jnp.all(creeping | ~late) & sinking & from_above


def worst_constraint(stages: Stages, z: Array, values: Values, tol: float) -> Culprit:
    """The most violated constraint, or nobody if all are met."""
    model, b = stages.model, stages.n_bounded
    n = model.n_states * ("state_bounds" in model.features)
    sizes = {
        Part.state_bounds: n,
        Part.path_inequality: model.path_inequality.size,
        Part.terminal_inequality: model.terminal_inequality.size,
        Part.terminal_equality: values.equality.size,
    }
    if not any(sizes.values()):
        return Culprit.of()
    G, at_end = values.inequalities, jnp.arange(len(z))[:, None] == stages.n_steps
    columns = jnp.maximum(G[:, :n], G[:, b : b + n]), G[:, 2 * b :], at_end * abs(values.equality)
    table = jnp.concatenate(columns, 1)
    labels = jnp.array([(int(part), i) for part, size in sizes.items() for i in range(size)])
    node, column = jnp.divmod(jnp.argmax(table), table.shape[1])
    time = model.time(stages.mesh[node], stages.duration(z[0]))
    return Culprit.of(labels[column, 0] * (table[node, column] > tol), labels[column, 1], time)
