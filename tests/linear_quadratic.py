"""Random discrete linear-quadratic problems, and their solution as one dense program."""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import nnls

import ocjax

N_STEPS = 12


def step(k, x, u, args):
    return args["A"] @ x + args["B"] @ u


def running_cost(k, x, u, args):
    return 0.5 * x @ args["Q"] @ x + x @ args["S"] @ u + 0.5 * u @ args["R"] @ u


def terminal_cost(k, x, args):
    return 0.5 * x @ args["P"] @ x


def random_problem(seed, n, m, **keywords):
    """With cross terms. The terminal cost is the infinite-horizon one, from SciPy."""
    random = np.random.default_rng(seed)
    A, B = np.eye(n) + 0.2 * random.normal(size=(n, n)), random.normal(size=(n, m))
    root = random.normal(size=(n + m, n + m))
    W = root @ root.T / (n + m) + 0.3 * np.eye(n + m)
    Q, S, R = W[:n, :n], W[:n, n:], W[n:, n:]
    args = {"A": A, "B": B, "Q": Q, "S": S, "R": R, "P": solve_discrete_are(A, B, Q, R, s=S)}
    return ocjax.DiscreteProblem(
        step=step,
        n_steps=N_STEPS,
        initial_state=3 * random.normal(size=n),
        n_controls=m,
        running_cost=running_cost,
        terminal_cost=terminal_cost,
        args=args,
        **keywords,
    )


def condensed(problem):
    """With v = (all controls, 1): the cost is v'Hv/2, and x[k] = X[k] v and u[k] = U[k] v."""
    a, m = {name: np.asarray(value) for name, value in problem.args.items()}, problem.n_controls
    U = np.eye(N_STEPS * m, N_STEPS * m + 1).reshape(N_STEPS, m, -1)
    X = [np.outer(problem.initial_state, np.eye(N_STEPS * m + 1)[-1])]
    H = 0
    for u in U:
        x = X[-1]
        H = H + x.T @ a["Q"] @ x + x.T @ a["S"] @ u + u.T @ a["S"].T @ x + u.T @ a["R"] @ u
        X.append(a["A"] @ x + a["B"] @ u)
    return H + X[-1].T @ a["P"] @ X[-1], np.array(X), U


def solve_dense(H, inequalities, equalities):
    """Minimise v'Hv/2 with rows.v <= 0 or = 0, by SciPy's active-set solver on the dual."""
    rows = np.vstack([inequalities, equalities, -equalities])
    root = np.linalg.inv(np.linalg.cholesky(H[:-1, :-1])).T
    centre = -np.linalg.solve(H[:-1, :-1], H[:-1, -1])
    # Lawson and Hanson's least-distance program.
    system = np.vstack([-(rows[:, :-1] @ root).T, rows @ np.append(centre, 1)])
    target = np.eye(len(system))[-1]
    miss = system @ nnls(system, target, maxiter=10_000)[0] - target
    v = np.append(centre - root @ miss[:-1] / miss[-1], 1)
    return v[:-1], 0.5 * v @ H @ v
