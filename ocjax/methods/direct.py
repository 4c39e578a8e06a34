"""What the methods that optimise the stages share: scaling, the mesh, output and derivatives."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ocjax.formulation import mesh as meshes
from ocjax.formulation.model import Model
from ocjax.formulation.nodes import Nodes, resample, sample_start, to_iterate, to_trajectory
from ocjax.formulation.scaling import Scales, estimate_scales
from ocjax.formulation.sensitivity import iterate_tangent
from ocjax.formulation.stages import Iterate, Stages
from ocjax.formulation.start import Start
from ocjax.methods.base import Method
from ocjax.methods.loop import Log, Outcome
from ocjax.numerics import packing
from ocjax.numerics.autodiff import select, tangents_of, zeros_of
from ocjax.solution import Report, Trajectory
from ocjax.status import Culprit, Part, Status, converged, first_of

_MAX_MESH_MOVES = 8


class Origin(NamedTuple):
    """Where the iterate that a method is given came from."""

    warm: Array  # from a solution, so its costates and multipliers mean something
    control_only: Array  # the user gave a control but no states; those are only a straight line
    attempt: Array  # how many times the method has already failed on this problem
    no_control: Array  # the user gave none


class Found(NamedTuple):
    """The `best` of a direct method's outcome."""

    iterate: Iterate
    cost: Array  # scaled
    inequalities: Array
    culprit: Culprit
    details: Any = None


class Point(NamedTuple):
    """A solution of the stages."""

    iterate: Iterate
    cost: Array
    inner: Array  # y inside each step, for the dense output
    active: Array  # which inequalities hold with equality
    scales: Scales
    mesh: Array


class DirectMethod(Method):
    """A method for the problem discretised on a mesh. Subclasses give `_optimise`."""

    adapt_mesh: bool = False
    """Move the mesh points when the error is large, and start from the mesh of a solution."""

    _attempts: ClassVar[int] = 1
    """How many starts the method can try before it gives up."""

    def _optimise(self, stages: Stages, iterate: Iterate, origin: Origin, log: Log) -> Outcome:
        """Solve the stages from `iterate`, through `loop.iterate`; the best must be a `Found`."""
        raise NotImplementedError

    def _run(self, model: Model, start: Start) -> tuple[Point, Report]:
        N = model.n_steps or self.n_steps
        adapt = self.adapt_mesh and not model.discrete
        warm = start.costate is not None
        mesh = _inherited_mesh(start, N) if adapt and warm else jnp.arange(N + 1) / N
        nodes = sample_start(model, start, mesh)
        control_only = jnp.array(start.control is not None and start.state is None)
        origin = Origin(
            jnp.array(warm), control_only, jnp.zeros((), int), jnp.array(start.control is None)
        )
        if adapt or self._attempts > 1:
            guessed = start.control is not None or start.state is not None
            return self._run_passes(model, nodes, origin, adapt, guessed)
        return self._run_pass(model, nodes, origin, Log.empty(self))[:2]

    @property
    def _error_limit(self) -> float:
        return self.discretization_tol or (0.1 if self.integrator.order == 1 else 0.01)

    def _run_pass(
        self, model: Model, nodes: Nodes, origin: Origin, log: Log
    ) -> tuple[Point, Report, Array]:
        """Scale, optimise and estimate the error. Also gives the error of integration alone."""
        scales = estimate_scales(model, nodes.xs, nodes.us, nodes.mesh, nodes.duration)
        stages = Stages(model, scales, nodes.mesh, self.integrator)
        outcome = self._optimise(stages, to_iterate(stages, nodes), origin, log)
        found: Found = outcome.best
        accuracy = meshes.assess(stages, found.iterate, found.cost)
        room = jnp.maximum(-found.inequalities, 0)
        active = stages.present & (stages.n_steps * found.iterate.duals > room)
        point = Point(found.iterate, found.cost, accuracy.inner, active, scales, nodes.mesh)

        coarse = (outcome.status == Status.success) & ~(accuracy.integration <= self._error_limit)
        status, culprit = (
            first_of((coarse, Status.inaccurate), otherwise=outcome.status),
            found.culprit,
        )
        if "state_bounds" in model.features:
            # No iteration can mend a fixed initial state that breaks its bounds.
            (lower, upper), (least, most) = model.state_bounds, model.initial_bounds
            excess = jnp.maximum(lower - most, least - upper) / scales.state
            outside = jnp.max(excess) > self._tolerance
            status = first_of((outside, Status.infeasible), otherwise=status)
            at_start = Culprit.of(Part.state_bounds, jnp.argmax(excess), model.initial_time)
            culprit = select(outside, at_start, culprit)
        report = outcome.report(accuracy.total, found.details)
        report = report._replace(status=status, culprit=culprit, step_errors=accuracy.step_errors)
        return point, report, accuracy.integration

    def _run_passes(
        self, model: Model, first: Nodes, origin: Origin, adapt: bool, guessed: bool
    ) -> tuple[Point, Report]:
        """Solve again, from another start after a failure or on a better mesh after a success."""
        # Euler's method is chosen to reproduce a given grid, so it moves only rather than fail.
        aim = self._error_limit / (1 if self.integrator.order == 1 else 10)
        run = jax.jit(self._run_pass)  # so that finding its shapes costs no second trace

        def one_pass(carry: tuple) -> tuple:
            _, nodes, origin, moves, log, best = carry
            point, report, error = run(model, nodes, origin, log)
            log = Log(report.n_iterations, jnp.stack(report.history, 1))
            solved = converged(report.status)
            # A solution beats a failure. Solutions rank by their error, failures by their miss.
            miss = jnp.maximum(report.residuals.dynamics, report.residuals.constraint)
            rank = jnp.where(solved, -1 / (1 + error), miss)
            improved = jnp.isnan(best[0]) | (rank < best[0])
            promising = jnp.isnan(best[0]) | (error < 0.7 * (-1 / best[0] - 1)) | (best[0] >= 0)
            promising |= error > self._error_limit
            best = lax.cond(improved, lambda: (rank, point, report), lambda: best)
            move = solved & adapt & promising & (error > aim) & (moves < _MAX_MESH_MOVES)
            retry = ~solved & (moves == 0) & (origin.attempt + 1 < self._attempts)
            retry &= report.status != Status.unbounded
            # A non-finite value at the user's own guess is reported, not worked around.
            retry &= ~(guessed & (report.status == Status.non_finite) & (log.n_iterations == 0))
            if adapt:
                moved = lambda: self._moved(model, point, report.step_errors, aim)
                nodes = lax.cond(move, moved, lambda: first)
            origin = origin._replace(warm=move, attempt=origin.attempt + retry)
            going = (move | retry) & (log.n_iterations < self.max_iterations)
            return going, nodes, origin, moves + move, log, best

        log = Log.empty(self)
        blank = jnp.full((), jnp.nan, float), *zeros_of(run, model, first, origin, log)[:2]
        carry = jnp.array(True), first, origin, jnp.zeros((), int), log, blank
        *_, log, (_, point, report) = packing.while_first(one_pass, carry)
        history = type(report.history)(*log.rows.T)
        return point, report._replace(n_iterations=log.n_iterations, history=history)

    def _moved(self, model: Model, point: Point, errors: Array, aim: float) -> Nodes:
        """A solution, sampled on a mesh that evens out its error."""
        wanted = meshes.steps_needed(errors, self.integrator.order, aim)
        mesh = meshes.equidistribute(point.mesh, wanted, len(errors))
        return resample(self._assemble(model, point), point.mesh, mesh)

    def _stages(self, model: Model, point: Point) -> Stages:
        return Stages(model, *lax.stop_gradient((point.scales, point.mesh)), self.integrator)

    def _assemble(self, model: Model, point: Point) -> Trajectory:
        return to_trajectory(self._stages(model, point), point.iterate, point.cost, point.inner)

    def _tangent(self, model: Model, point: Point, model_dot: Model) -> Point:
        moved = iterate_tangent(self._stages(model, point), point.iterate, point.active, model_dot)

        def outputs(model: Model, z: Array) -> tuple[Array, Array]:
            stages = self._stages(model, point)
            cost = stages.evaluate(z, in_kernel=False).cost
            if model.discrete:
                return cost, point.inner
            return cost, meshes.subdivide(stages, z, in_kernel=False).inner

        _, (cost, inner) = jax.jvp(outputs, (model, point.iterate.z), (model_dot, moved.z))
        still = tangents_of(point)
        return still._replace(iterate=moved, cost=cost, inner=inner)


def _inherited_mesh(start: Start, n_steps: int) -> Array:
    """The density of a direct solution's mesh over [0, 1], in `n_steps` steps."""
    even = jnp.arange(n_steps + 1) / n_steps
    if start.mesh is not None:
        return start.mesh
    if start.state is None or start.inequality_multipliers is None:
        return even
    knots = start.state.knots
    index = jnp.arange(knots.size, dtype=float)
    first, last = jnp.interp(jnp.array([0.0, 1.0]), knots, index)
    mesh = jnp.interp(first + even * (last - first), index, knots)
    mesh = (mesh - mesh[0]) / (mesh[-1] - mesh[0])
    return jnp.where(jnp.all(jnp.diff(mesh) > 0), mesh, even)
