"""The `Shooting` method: a root finder on the shooting equations."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ocjax import inputs
from ocjax.formulation.boundary import UNSUPPORTED, Boundary
from ocjax.formulation.extremal import Extremal, Quality, sample, to_trajectory
from ocjax.formulation.extremal_tangent import extremal_tangent
from ocjax.formulation.model import Model
from ocjax.formulation.start import Start
from ocjax.methods.base import Method
from ocjax.methods.loop import Check, iterate
from ocjax.methods.shooting.equations import Equations, Shot
from ocjax.numerics.adaptive import Dopri8
from ocjax.numerics.autodiff import select
from ocjax.numerics.integrators import Integrator
from ocjax.numerics.linalg import epsilon, largest
from ocjax.numerics.roots import LevenbergMarquardt, Linear, RootFinder, Search
from ocjax.solution import Report, Residuals, Trajectory
from ocjax.status import Status, first_of

_SEGMENTS_FROM_A_SOLUTION = 10
_MAX_SEGMENTS = 10_000
_ROUGH = 1e-7  # the accuracy of a step of integration, while the residual is above _NEAR
_NEAR = 1e-2


class Details(NamedTuple):
    """`solution.details` for `Shooting`."""

    n_integrations: Array
    """Initial-value problems solved, each with its variational equations."""
    n_integrator_steps: Array
    """Steps taken along the trajectory returned."""


class _State(NamedTuple):
    search: Search
    first: Array
    careful: Array  # integrate to full accuracy from now on
    astray: Array
    reversals: Array
    cost: Array  # of the last integration that reached the end
    residuals: Residuals


class Shooting(Method):
    """Solve Pontryagin's boundary problem, which autodiff derives, for the initial costate."""

    max_iterations: int = 100
    integrator: Integrator = Dopri8()
    root_finder: RootFinder = LevenbergMarquardt()
    n_segments: int | None = None
    """By default one from a costate, and ten from a solution, which can seed them."""
    discretization_tol: float | None = None
    """Above this estimated error of integration a solve is `inaccurate`."""

    _refuses = UNSUPPORTED
    _default_tol = (1e-10, 1e-4)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.root_finder, RootFinder):
            raise TypeError(
                f"root_finder must be one such as ocjax.Newton(); got {self.root_finder!r}"
            )
        if (count := self.n_segments) is not None:
            self._set(n_segments=inputs.as_count("n_segments", count, highest=_MAX_SEGMENTS))
        if (limit := self.discretization_tol) is not None:
            self._set(discretization_tol=inputs.as_positive("discretization_tol", limit))

    def _needs_direct_solve(self, start: Start) -> bool:
        return start.initial_costate is None

    def _run(self, model: Model, start: Start) -> tuple[Extremal, Report]:
        boundary, finder, warm = (
            Boundary.of(model, start),
            self.root_finder,
            start.costate is not None,
        )
        segments = self.n_segments or (_SEGMENTS_FROM_A_SOLUTION if warm else 1)
        equations = Equations(
            boundary, start, self.integrator, self.n_steps, segments, finder._projects
        )
        evaluate = jax.jit(Equations.evaluate)  # so that finding its shapes costs no second trace
        fine = max(self._tolerance / 10, 10 * epsilon())

        def examine(state: _State) -> tuple[Check, tuple]:
            accuracy = jnp.where(state.careful, fine, max(fine, _ROUGH)).astype(float)
            here, residuals, shot = evaluate(equations, state.search.trial, accuracy, state.first)
            t, x = model.initial_time + shot.duration, shot.end[: model.n_states]
            cost = shot.end[-1] + model.terminal_cost(t, x)
            flew = jnp.isfinite(largest(here.r, cost))
            # A root with a negative weight is an extremal of the opposite cost.
            wrong = (state.reversals == _MAX_REVERSALS) & flew & (shot.weight <= 0) & (largest(here.r) < epsilon() ** 0.25)
            rank = jnp.where(flew, residuals.worst(), jnp.inf)
            residuals = residuals._replace(stationarity=jnp.where(shot.weight > 0, 0.0, 1.0))
            # A trial that fails is only a step too long, unless it is the guess.
            cost, residuals = select(flew, (cost, residuals), (state.cost, state.residuals))
            failure = first_of(
                (shot.status != Status.success, shot.status), otherwise=Status.non_finite
            )
            verdict = first_of((state.first & ~flew, failure), (wrong, Status.stalled))
            return Check(cost, residuals, shot, verdict, rank), (here, cost, residuals)

        def advance(
            state: _State, work: tuple[Linear, Array, Residuals]
        ) -> tuple[_State, Array, Any]:
            search, (stuck, singular) = finder.update(state.search, work[0], equations.restrict)
            careful = state.careful | (search.distance < _NEAR)
            size = largest(search.trial - search.base.y)
            # A negative weight means that the search is heading for the greatest cost.
            astray, turn = state.astray, jnp.array(False)
            if equations.normalised:
                astray = jnp.where(search.base.y[-1] < 0, astray + 1, 0)
                turn = (astray >= K["n"]) | ((astray > 0) & (stuck | (search.distance < K["patience"])))
                turn &= state.reversals < _MAX_REVERSALS
                again = finder.start(search.base._replace(y=equations.reversed(search.base.y)))
                search, careful, astray = select(turn, (again, turn & warm, 0), (search, careful, astray))
            status = first_of((singular & ~turn, Status.singular), (stuck & ~turn, Status.stalled))
            return _State(search, turn, careful, astray, state.reversals + turn, *work[1:]), size, status

        y, nan, yes = equations.guess(), jnp.full((), jnp.nan, float), jnp.array(True)
        shapes = jax.eval_shape(evaluate, equations, y, nan, yes)
        blank, _, shot = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        search = finder.start(blank._replace(y=y))
        state = _State(search, yes, jnp.array(warm), jnp.array(0), jnp.array(0), nan, Residuals(nan, nan, nan, nan))
        outcome = iterate(self, examine, advance, state, shot)
        extremal, quality = self._sample(boundary, outcome.best)

        limit = self.discretization_tol or max(1e-5, 100 * self._tolerance)
        solved = outcome.status == Status.success
        status = first_of(
            (solved & ~(quality.error <= limit), Status.inaccurate),
            (solved & (quality.descent > self._tolerance), Status.stalled),
            otherwise=outcome.status,
        )
        stationarity = jnp.maximum(outcome.residuals.stationarity, quality.descent)
        residuals = outcome.residuals._replace(stationarity=stationarity)
        details = Details(outcome.log.n_iterations + 1, outcome.best.steps.count)
        report = outcome.report(quality.error, details)
        return extremal, report._replace(status=status, residuals=residuals)

    def _sample(self, boundary: Boundary, shot: Shot) -> tuple[Extremal, Quality]:
        weight = jnp.where(shot.weight > 0, shot.weight, 1.0)
        divisor = jnp.repeat(jnp.stack([1.0, weight]), boundary.model.n_states)
        steps, end = shot.steps._replace(ws=shot.steps.ws / divisor), shot.end[:-1] / divisor
        return sample(boundary, steps, shot.duration, end, shot.multipliers / weight, shot.end[-1])

    def _assemble(self, model: Model, point: Extremal) -> Trajectory:
        return to_trajectory(model, point, self.n_steps)

    def _tangent(self, model: Model, point: Extremal, model_dot: Model) -> Extremal:
        return extremal_tangent(model, point, model_dot)


K = {"patience":.05,"n":12}
_MAX_REVERSALS=3
