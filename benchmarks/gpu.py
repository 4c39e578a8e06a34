"""Batches on a GPU, beside the host's cores and beside diffrax on the same card; and single calls.

`python -m benchmarks.gpu car quadrotors` runs only the parts named, since the whole takes long.
"""

import os
import sys

import jax
import numpy as np

import ocjax
from benchmarks.common import milliseconds
from benchmarks.engines import MEASURES, WORKS, cells, entry
from benchmarks.race import HOST, Entry, race
from benchmarks.tables import Table

COUNTS = {"shooting": 65_536, "transfer": 8_192, "car": 8_192, "quadrotors": 4_096, "chain": 1_024}
GRAPHS = "--xla_gpu_enable_command_buffer=FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE"
REFERENCE = f"the host's {os.cpu_count()} cores"
# The name, the engine, the environment and the work. Fused comes last, when the memory is free.
CONTESTANTS = [
    ("XLA", "xla", {}, COUNTS),
    ("XLA with loops in CUDA graphs", "xla", {"XLA_FLAGS": GRAPHS}, ["transfer"]),
    ("diffrax", "diffrax", {}, ["shooting"]),
    (REFERENCE, "xla", HOST, COUNTS),
    ("fused", "fused", {}, COUNTS),
]
SINGLES = {  # the title and the answer; the least time is 2 sqrt(x)
    "solve": ("The README's solve", 2.0),
    "verify": ("It, and `verify`", 2.0),
    "gradient": ("Its gradient, under `jit`", 1.0),
    "multistart": ("`multistart`", 2.0),
}


def single(name):
    problem = ocjax.Problem(
        dynamics=lambda t, x, u, args: {"position": x["speed"], "speed": u[0]},
        initial_state={"position": 1.0, "speed": 0.0},
        final_time=ocjax.Free(3.0),
        n_controls=1,
        terminal_cost=lambda t, x, args: t,
        terminal_equality=lambda t, x, args: x,
        control_bounds=(-1.0, 1.0),
    )
    outcome = lambda solution: (solution.cost, solution.success)
    verified = lambda solution: (solution.cost, ocjax.verify(problem, solution).ok)
    moved = lambda x: problem.replace(initial_state={"position": x, "speed": 0.0})
    slope = jax.jit(jax.grad(lambda x: outcome(ocjax.solve(moved(x))), has_aux=True))
    call = {
        "solve": lambda: outcome(ocjax.solve(problem)),
        "verify": lambda: verified(ocjax.solve(problem)),
        "gradient": lambda: slope(1.0),
        "multistart": lambda: outcome(ocjax.multistart(problem, key=jax.random.key(0)).best),
    }[name]
    return call, call


def single_cell(name, result):
    if result is None:
        return "failed, or took too long"
    assert result.solved and np.isclose(result.values, SINGLES[name][1], 1e-3), (name, result)
    return f"{result.first:.0f} s, then {milliseconds(result.warm)}"


def batch_rows(work, found):
    title, reference = f"{COUNTS[work]:,} of {WORKS[work].title}", found[work, REFERENCE]
    names = dict.fromkeys([REFERENCE, *(name for own, name in found if own == work)])
    return [[f"{title}: {name}", *cells(work, found[work, name], reference)] for name in names]


def run(parts=()):
    parts = parts or [*COUNTS, *SINGLES]
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if jax.default_backend() != "gpu":
        sys.exit("JAX finds no GPU")
    card = jax.devices()[0].device_kind
    places = {card: {}, "Its host": HOST}
    entries = {
        (name, place): Entry("benchmarks.gpu:single", [name], environment)
        for place, environment in places.items()
        for name in SINGLES
    } | {
        (work, name): entry(work, COUNTS[work], engine, environment)
        for name, engine, environment, works in CONTESTANTS
        for work in works
    }
    entries = {key: each for key, each in entries.items() if key[0] in parts}
    found = dict(zip(entries, race(list(entries.values()))))
    batches = [row for work in COUNTS if work in parts for row in batch_rows(work, found)]
    singles = [
        [title, *(single_cell(name, found[name, place]) for place in places)]
        for name, (title, _) in SINGLES.items()
        if name in parts
    ]
    return {
        "gpu": Table(f"On one {card}", batches, MEASURES),
        "gpu_single": Table("Call", singles, tuple(places)),
    }


if __name__ == "__main__":
    print(*run(sys.argv[1:]).values(), sep="\n\n")
