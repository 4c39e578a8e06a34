"""One problem of the catalogue for each collocation code, from the same start.

The peers get the problem's own functions, translated from their jaxprs, and the sizes of the
start to scale by. Each maker gives a function that solves, returning (success, cost).
"""

import functools

import casadi as ca
import jax
import numpy as np

import ocjax
from benchmarks.casadi_peer import boxed, translate
from benchmarks.rewritings import model_and_start
from ocjax.scaling.scales import estimate_scales

ACCURACY = 1e-7
TOL = 1e-8
LADDER = 5, 10, 20, 40, 80, 160, 320
DEGREE = 4


class Posed:
    """A model in NumPy, with its start and scales."""

    def __init__(self, case):
        model, nodes = model_and_start(case.problem, case.guess, 100)
        estimate = jax.jit(lambda model, nodes: estimate_scales(model, nodes.sampled(model)))
        scales = estimate(model, nodes)
        self.model, self.nodes, self.scales = jax.device_get((model, nodes, scales))
        self.ts = self.model.initial_time + self.nodes.mesh * self.nodes.duration

    def call(self, name, library, t, *vectors):
        traced = getattr(self.model, name)
        consts = [np.asarray(c, float).astype(object) for c in traced.consts]
        values = [*consts, boxed([t]).reshape(()), *map(boxed, vectors)]
        return list(translate(traced.jaxpr, values, library)[0].ravel())


def ours(case, n_steps, adapt):
    method = ocjax.Collocation(n_steps=n_steps, tol=TOL, adapt_mesh=adapt)

    def solve():
        found = ocjax.solve(case.problem, method, case.guess)
        return bool(found.success), float(found.cost)

    return solve


def casadi(posed, n_steps):
    """Radau collocation with a control at each point, expanded, for IPOPT."""
    model, scales, n, m = posed.model, posed.scales, posed.model.n_states, posed.model.n_controls
    t, x, u = ca.SX.sym("t"), ca.SX.sym("x", n), ca.SX.sym("u", m)

    def function(names, *vectors):
        outs = (posed.call(name, ca, t, *map(ca.vertsplit, vectors)) for name in names)
        return ca.Function("f", [t, *vectors], [ca.vertcat(ca.SX(0, 1), *out) for out in outs])

    along = function(["dynamics", "running_cost", "path_inequality"], x, u)
    at_end = function(["terminal_cost", "terminal_equality"], x)
    points = ca.collocation_points(DEGREE, "radau")
    slopes, _, weights = ca.collocation_coeff(points)
    s = np.append(0.0, (np.arange(n_steps)[:, None] + points) / n_steps)
    X, U, T = ca.SX.sym("X", n, s.size), ca.SX.sym("U", m, s.size - 1), ca.SX.sym("T")
    xs, us = ca.diag(scales.state) @ X, ca.diag(scales.control) @ U
    duration = T * float(scales.duration)
    rates, costs, path = along.map(s.size - 1)(duration * ca.DM(s[1:]).T, xs[:, 1:], us)
    changes = [X[:, k * DEGREE : (k + 1) * DEGREE + 1] @ slopes for k in range(n_steps)]
    defects = ca.horzcat(*changes) - ca.diag(1 / scales.state) @ rates * duration / n_steps
    last, miss = at_end(duration, xs[:, -1])
    cost = last + costs @ ca.repmat(weights, n_steps, 1) * duration / n_steps
    equal = ca.vertcat(ca.vec(defects), miss / scales.equality)
    program = {"x": ca.veccat(X, U, T), "f": cost, "g": ca.vertcat(equal, ca.vec(path))}
    options = {"print_level": 0, "sb": "yes", "tol": TOL, "bound_relax_factor": 0, "max_iter": 500}
    nlp = ca.nlpsol("nlp", "ipopt", program, {"print_time": False, "ipopt": options})

    def packed(xs, us, duration):
        xs, us = np.broadcast_to(xs, (s.size, n)).copy(), np.broadcast_to(us, (s.size, m))
        xs[0] = model.initial_state
        parts = xs / scales.state, us[1:] / scales.control, duration / scales.duration
        return np.concatenate([np.ravel(part) for part in parts])

    sampled = lambda rows: np.stack([np.interp(s, posed.nodes.mesh, c) for c in rows.T], 1)
    start = packed(sampled(posed.nodes.xs), sampled(posed.nodes.us), posed.nodes.duration)
    lower, upper = map(packed, model.state_bounds, model.control_bounds, model.duration_bounds)
    least = np.append(np.zeros(equal.numel()), np.full(path.numel(), -np.inf))

    def solve():
        found = nlp(x0=start, lbx=lower, ubx=upper, lbg=least, ubg=0)
        return nlp.stats()["success"], float(found["f"])

    return solve


def yapss(posed, n_steps):
    import yapss as library
    import yapss.math

    model, scales, q = posed.model, posed.scales, posed.model.path_inequality.size
    sizes = {"nx": [model.n_states], "nu": [model.n_controls], "nq": [1], "nh": [q]}
    ocp = library.Problem(name="problem", nd=model.terminal_equality.size, **sizes)

    def continuous(arg):
        (phase,) = arg.phase
        at = lambda name: posed.call(name, yapss.math, phase.time, phase.state, phase.control)
        phase.dynamics[:], phase.integrand[:] = at("dynamics"), at("running_cost")
        if q:
            phase.path[:] = at("path_inequality")

    def at_end(name, arg):
        return posed.call(name, yapss.math, arg.phase[0].final_time, arg.phase[0].final_state)

    def objective(arg):
        arg.objective = at_end("terminal_cost", arg)[0] + arg.phase[0].integral[0]

    def discrete(arg):
        arg.discrete[:] = at_end("terminal_equality", arg)

    ocp.functions.continuous, ocp.functions.objective = continuous, objective
    ocp.functions.discrete = discrete
    ocp.bounds.discrete.lower[:] = ocp.bounds.discrete.upper[:] = 0.0
    bounds, guess, scale = ocp.bounds.phase[0], ocp.guess.phase[0], ocp.scale.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower, bounds.final_time.upper = map(float, model.duration_bounds)
    bounds.initial_state.lower = bounds.initial_state.upper = model.initial_state
    bounds.state.lower, bounds.state.upper = model.state_bounds
    bounds.control.lower, bounds.control.upper = model.control_bounds
    bounds.path.upper[:] = 0.0
    guess.time, guess.state, guess.control = posed.ts, posed.nodes.xs.T, posed.nodes.us.T
    scale.state = scale.dynamics = scales.state
    scale.control, scale.time, ocp.scale.discrete = (
        scales.control,
        float(scales.duration),
        scales.equality,
    )
    ocp.mesh.phase[0].collocation_points = n_steps * (DEGREE,)
    ocp.mesh.phase[0].fraction = n_steps * (1 / n_steps,)
    ocp.derivatives.method, ocp.derivatives.order, ocp.spectral_method = "auto", "second", "lgr"
    options = ocp.ipopt_options
    options.print_level, options.tol, options.max_iter, options.sb = 0, TOL, 500, "yes"
    options.bound_relax_factor = 0.0

    def solve():
        found = ocp.solve()
        return found.nlp_info.ipopt_status == 0, float(found.objective)

    return solve


def asset(posed, n_steps, mesh_tol):
    """Lobatto collocation of order 7, on one thread; with `mesh_tol` it adapts its own mesh."""
    import asset_asrl as library

    vf, oc = library.VectorFunctions, library.OptimalControl
    model, scales, n, m = posed.model, posed.scales, posed.model.n_states, posed.model.n_controls

    def function(name, size):
        arguments = vf.Arguments(size)
        items = arguments.tolist()
        vectors = [items[:n], items[n + 1 :]] if size > n + 1 else [items[:n]]
        outs = posed.call(name, vf, items[n], *vectors)
        outs = [vf.ConstantScalar(size, [o]) if isinstance(o, float) else o for o in outs]
        return outs[0] if len(outs) == 1 else vf.stack(outs)

    whole, ends = list(range(n + 1 + m)), list(range(n + 1))
    ode = oc.ODEBase(function("dynamics", len(whole)), n, m)
    start = list(np.column_stack([posed.nodes.xs, posed.ts, posed.nodes.us]))
    phase = ode.phase("LGL7", start, n_steps)
    phase.setAutoScaling(True)
    phase.setUnits(np.concatenate([scales.state, [scales.duration], scales.control]))
    phase.addBoundaryValue("Front", ends, np.append(model.initial_state, 0.0))
    if not model.free_time:
        phase.addBoundaryValue("Back", [n], [float(model.duration)])
    limits = zip(model.state_bounds, model.duration_bounds, model.control_bounds)
    for add, (x, duration, u) in zip((phase.addLowerVarBound, phase.addUpperVarBound), limits):
        for i, bound in enumerate([*x, np.inf, *u]):
            if np.isfinite(bound):
                add("Path", i, float(bound))
        if model.free_time and np.isfinite(duration):
            add("Back", n, float(duration))
    phase.addEqualCon("Back", function("terminal_equality", n + 1), ends)
    if "path_inequality" in model.features:
        phase.addInequalCon("Path", function("path_inequality", len(whole)), whole)
    if "terminal_cost" in model.features:
        phase.addStateObjective("Back", function("terminal_cost", n + 1), ends, AutoScale=1.0)
    if "running_cost" in model.features:
        phase.addIntegralObjective(function("running_cost", len(whole)), whole, AutoScale=1.0)
    phase.setThreads(1, 1)
    phase.optimizer.PrintLevel, phase.PrintMeshInfo = 3, False
    phase.optimizer.set_tols(TOL, TOL, TOL, TOL / 10)
    phase.optimizer.set_OptLSMode("AUGLANG")
    phase.optimizer.set_SoeLSMode("L1")
    if mesh_tol:
        phase.setAdaptiveMesh(True)
        phase.setMeshTol(mesh_tol)

    def solve():
        phase.setTraj(start, n_steps)
        flag = phase.solve_optimize()
        return int(flag) == 0, phase.optimizer.LastObjVal

    return solve


def _settings(code):
    """Each a description and the arguments of the maker, from the cheapest."""
    if code == "ocjax":
        return [(f"{n} adapted", (n, True)) for n in LADDER[1:]]
    if code == "asset":
        adapted = [(f"adapted to {tol:.0e}", (10, tol)) for tol in (1e-5, 1e-7, 1e-9)]
        return [(f"{n} even", (n, None)) for n in LADDER[:-2]] + adapted
    return [(f"{n} even", (n,)) for n in LADDER]


def accurate(name, code):
    """The description and the solver of the first settings that reach `ACCURACY`; or None."""
    case = ocjax.models.catalog()[name]
    make = functools.partial(*((ours, case) if code == "ocjax" else (globals()[code], Posed(case))))
    for description, settings in _settings(code):
        success, cost = (solve := make(*settings))()
        if success and abs(cost / case.cost - 1) <= ACCURACY:
            return description, solve
    return None
