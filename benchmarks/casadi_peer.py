"""An ocjax problem as a CasADi one, on the same grid and from the same start.

The problem's own functions are translated from their jaxprs, so both sides solve one problem.
"""

import math
import time

import casadi as ca
import jax
import numpy as np

import ocjax
from ocjax.formulation.model import build_model
from ocjax.formulation.nodes import sample_start
from ocjax.formulation.start import build_start

_ELEMENTWISE = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda a: -a,
    "square": lambda a: a * a,
    "convert_element_type": lambda a: a,
    **{name: getattr(ca, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")},
}


def _translate(jaxpr, values):
    """Evaluate a jaxpr on object arrays of CasADi scalars."""
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], values))
    read = lambda v: np.asarray(v.val, float).astype(object) if hasattr(v, "val") else env[v]
    for eqn in jaxpr.eqns:
        name, args = eqn.primitive.name, [read(v) for v in eqn.invars]
        if name == "jit":
            outs = _translate(eqn.params["jaxpr"].jaxpr, args)
        elif name == "integer_pow":
            outs = [np.frompyfunc(lambda a, y=eqn.params["y"]: a**y, 1, 1)(*args)]
        elif name in _ELEMENTWISE:
            outs = [np.frompyfunc(_ELEMENTWISE[name], len(args), 1)(*args)]
        elif name == "reduce_sum":
            outs = [np.sum(args[0], tuple(eqn.params["axes"]))]
        elif name == "dot_general":
            outs = [np.tensordot(*args, eqn.params["dimension_numbers"][0])]
        else:  # It only moves elements about, so let it move their positions.
            pool = np.concatenate([a.ravel() for a in args])
            ends = np.cumsum([a.size for a in args])
            places = [
                np.arange(e - a.size, e, dtype=float).reshape(a.shape) for a, e in zip(args, ends)
            ]
            moved = jax.tree.leaves(eqn.primitive.bind(*places, **eqn.params))
            outs = [pool[np.asarray(m).astype(int)] for m in moved]
        for var, out in zip(eqn.outvars, outs):
            env[var] = _boxed(out)
    return [read(v) for v in jaxpr.outvars]


def _boxed(value):
    if isinstance(value, np.ndarray):
        return value
    box = np.empty((), object)
    box[()] = value
    return box


def _function(traced):
    symbols = [ca.SX.sym("a", var.aval.size) for var in traced.jaxpr.invars]
    values = [np.asarray(c, float).astype(object) for c in traced.consts]
    for symbol, var in zip(symbols, traced.jaxpr.invars):
        elements = np.empty(var.aval.size, object)
        for i in range(var.aval.size):
            elements[i] = symbol[i]
        values.append(elements.reshape(var.aval.shape))
    (out,) = _translate(traced.jaxpr, values)
    return ca.Function("f", symbols, [ca.vertcat(ca.SX(0, 1), *out.ravel())])


def solver(problem, guess, n_steps, integrator, plugin, tol=1e-8):
    """A function that solves the problem with `plugin`, giving (success, cost, iterations).

    Its argument, if any, is added to the guessed controls. Its `build_seconds` leave out the
    translation from JAX, which a CasADi user would not need.
    """
    model = build_model(problem)
    start = build_start(model, guess or ocjax.Guess(), n_steps)
    nodes = sample_start(model, start, np.arange(n_steps + 1) / n_steps)
    n, m, free, N = model.n_states, model.n_controls, model.free_time, n_steps
    f, L, g = map(_function, (model.dynamics, model.running_cost, model.path_inequality))
    ends = model.terminal_cost, model.terminal_equality, model.terminal_inequality
    terminal_cost, equality, inequality = map(_function, ends)
    model, nodes = jax.device_get((model, nodes))
    began = time.perf_counter()
    t0, fixed = float(model.initial_time), float(model.duration)

    y, u, s = ca.SX.sym("y", n + free), ca.SX.sym("u", m), ca.SX.sym("s")
    duration = y[n] if free else fixed
    t, h, w = t0 + s * duration, duration / N, ca.vertcat(y[:n], 0)
    field = lambda t, w: ca.vertcat(f(t, w[:n], u), L(t, w[:n], u))
    slopes = [field(t, w)]
    for row in integrator.a:
        slopes.append(field(t + sum(row) * h, w + h * sum(a * k for a, k in zip(row, slopes))))
    w = w + h * sum(b * k for b, k in zip(integrator.b, slopes))
    step = ca.Function("step", [s, y, u], [ca.vertcat(w[:n], y[n:, 0]), w[n], g(t, y[:n], u)])

    variables, guesses, low, high, rows, is_equality, cost = [], [], [], [], [], [], 0

    def declare(values, lower, upper):
        variables.append(ca.MX.sym("v", len(values)))
        guesses.extend(values), low.extend(lower), high.extend(upper)
        return variables[-1]

    def state(k):
        bounds = [list(np.asarray(b)) for b in model.state_bounds]
        if k == 0:
            bounds = [[-math.inf] * n, [math.inf] * n]
        span = [float(b) for b in model.duration_bounds] if k == 0 else [-math.inf, math.inf]
        values = list(np.asarray(nodes.xs[k])) + [float(nodes.duration)] * free
        return declare(values, bounds[0] + span[:1] * free, bounds[1] + span[1:] * free)

    def constrain(expression, equal):
        rows.append(expression)
        is_equality.extend([equal] * expression.numel())

    y = state(0)
    for k in range(N):
        u = declare(np.asarray(nodes.us[k]), *map(np.asarray, model.control_bounds))
        following = state(k + 1)
        reached, stage_cost, path = step(k / N, y, u)
        constrain(following - reached, True)
        if k == 0:
            constrain(y[:n] - np.asarray(model.initial_state), True)
        constrain(path, False)
        y, cost = following, cost + stage_cost
    end = t0 + (y[n] if free else fixed), y[:n]
    constrain(equality(*end), True)
    constrain(inequality(*end), False)

    options = {"expand": True, "print_time": False, "show_eval_warnings": False}
    options[plugin] = {"print_level": 0, "tol": tol, "max_iter": 1000}
    if plugin == "fatrop":
        options |= {"structure_detection": "auto", "equality": is_equality}
    else:
        options["ipopt"]["sb"] = "yes"
    program = {"x": ca.vertcat(*variables), "f": cost + terminal_cost(*end), "g": ca.vertcat(*rows)}
    nlp = ca.nlpsol("nlp", plugin, program, options)
    data = {"x0": guesses, "lbx": low, "ubx": high, "ubg": 0}
    data["lbg"] = [0 if equal else -math.inf for equal in is_equality]
    data = {name: ca.DM(np.asarray(value, float)) for name, value in data.items()}

    is_control = ca.DM(np.tile(np.arange(n + free + m) >= n + free, N + 1)[:-m] * 1.0)

    def solve(shift=0.0):
        found = float(nlp(**data | {"x0": data["x0"] + shift * is_control})["f"])
        stats = nlp.stats()
        return stats["success"], found, stats.get("iter_count", 0)

    solve.build_seconds = time.perf_counter() - began
    return solve
