"""Exported C: its cycles from a C `main`, and its sizes on a Cortex-M7."""

import re
import resource
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import ocjax
from benchmarks import quadrotor
from benchmarks.tables import Table
from ocjax import models

TARGET = "-std=c99 -O2 -mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16"


def exported_quadrotor(folder, iterations=2):
    guess = ocjax.Guess(control=quadrotor.HOVER)
    return quadrotor.controller(iterations).export_c(
        name="quadrotor", directory=folder, guess=guess
    )


def exported_injection(folder):
    method, guess = ocjax.Shooting(n_segments=1, n_steps=10), [0, 0, 0, 0, -0.87, -0.49]
    guidance = ocjax.MPC(models.orbital_injection(5), method, horizon="shrinking")
    return guidance.export_c(name="ascent", directory=folder, guess=ocjax.Guess(costate=guess))


def exported_law(folder):
    entry = models.apollo(4)
    nominal = ocjax.solve(entry, ocjax.ModifiedSweep(), models.apollo_guess("published"))
    law = ocjax.feedback(entry, nominal)
    return ocjax.export_c(law, 0.0, entry.initial_state, name="law", directory=folder)


def built(command, folder):
    """Run a compiler, and give the seconds of processor time that it took."""
    spent = lambda: sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    start = spent()
    subprocess.run(command.split(), cwd=folder, check=True)
    return spent() - start


def flight(exported, measurements, flags):
    """The compiler's seconds, and a function that flies once and gives each cycle's seconds."""
    folder = Path(tempfile.mkdtemp(dir=exported.source.parent))
    np.array(measurements).tofile(folder / "measurements")
    shutil.copy(Path(__file__).with_name("flight.c"), folder)
    compiling = built(f"gcc -std=c99 {flags} -c ../quadrotor.c", folder)
    built("gcc -std=c99 -O2 -I.. flight.c quadrotor.o -lm -o flight", folder)
    printed = lambda: subprocess.check_output([folder / "flight", "measurements"], cwd=folder)
    return compiling, lambda: list(map(float, printed().split()))


def deepest_stack(graph):
    """The bytes of the deepest chain of calls, from the compiler's graph of them."""
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', graph))
    calls = set(re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph))
    callees = lambda name: (callee for caller, callee in calls if caller == name)
    depth = lambda name: int(frames.get(name, 0)) + max(map(depth, callees(name)), default=0)
    return max(map(depth, frames))


def sizes(export):
    """Those of the code with its constants, of the memory, and of the stack."""
    with tempfile.TemporaryDirectory() as folder:
        exported = export(folder)
        built(f"arm-none-eabi-gcc {TARGET} -fcallgraph-info=su -c {exported.source.name}", folder)
        listed = subprocess.check_output(["arm-none-eabi-size", exported.source.with_suffix(".o")])
        stack = deepest_stack(exported.source.with_suffix(".ci").read_text())
    code, data, zeroed = map(int, listed.splitlines()[1].split()[:3])
    assert data == zeroed == 0
    return [f"{size / 1e3:,.1f} kB" for size in (code, exported.workspace_bytes, stack)]


def run():
    if not shutil.which("arm-none-eabi-gcc"):
        print("The sizes on a Cortex-M7 need Debian's gcc-arm-none-eabi.")
        return {}
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*float32")
        single = sizes(exported_quadrotor)
    rows = [
        ("The quadrotor's controller", *sizes(exported_quadrotor)),
        ("the same in float32", *single),
        ("Brown and Johnson's injection guidance", *sizes(exported_injection)),
        ("Apollo's feedback law", *sizes(exported_law)),
    ]
    return {"cortex": Table("Export", rows, ("Code and constants", "Memory", "Stack"))}
