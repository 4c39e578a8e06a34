"""Run a printed function in each of its forms. None needs a GPU, but one is used if present."""

import ctypes
import ctypes.util
import os
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import ocjax
from ocjax.compile.c import cuda
from ocjax.compile.c.host import HostKernel
from ocjax.compile.c.member import Member, packed, printed, unpacked
from ocjax.compile.c.scalars import stored
from ocjax.compile.jaxprs import is_key

HERE = Path(__file__).parent
DRIVER = ctypes.util.find_library("cuda")
HAS_CARD = DRIVER is not None and ctypes.CDLL(DRIVER).cuInit(0) == 0
STRICT = "-std=c99 -Wall -Wextra -pedantic -Werror"
_FOLDER = tempfile.TemporaryDirectory()


def emulator(program):
    """The path of a library that runs the CUDA source on a CPU."""
    path = tempfile.mkstemp(".so", dir=_FOLDER.name)[1]
    command = "c++ -x c++ - -O0 -w -U_FORTIFY_SOURCE -shared -fPIC -include".split()
    text = cuda.cuda_source(program)
    subprocess.run([*command, HERE / "warp.h", "-o", path], input=text, text=True, check=True)
    return path


def _emulated(launch, program, data, given, backwards):
    results, taken = np.zeros(len(given), program.result), np.zeros(1, np.int32)
    work = np.full(32 * program.workspace_bytes // 8 + 1, np.nan)
    arrays = program.tables, data, given, results, work, taken
    values = np.array([*(array.ctypes.data for array in arrays), len(given)], np.uint64)
    addresses = values.ctypes.data + 8 * np.arange(len(values), dtype=np.uint64)
    diverged = launch(1, ctypes.c_void_p(addresses.ctypes.data), backwards)
    assert not diverged, "the lanes of a warp took different paths"
    return results


def exported(fn, inputs):
    """The leaves of `vmap(fn)(inputs)` from exported C, of which the compiler must not complain."""
    rows = [
        jax.tree.map(lambda a, k=k: a[k], inputs) for k in range(len(jax.tree.leaves(inputs)[0]))
    ]
    with mock.patch.dict(os.environ, CFLAGS=f"{os.environ.get('CFLAGS', '')} {STRICT}"):
        call = ocjax.export_c(fn, rows[0], name="tested", directory=_FOLDER.name).load()
    plain = lambda a: jax.random.key_data(a) if is_key(a) else a
    return [
        np.stack(list(map(plain, each))) for each in zip(*map(jax.tree.leaves, map(call, rows)))
    ]


def results(fn, inputs, *, forms=("host", "warp", "card"), edit=lambda text: text):
    """The leaves of `vmap(fn)(inputs)` from each form; the warp's in both orders of its lanes.

    If the machine has an NVIDIA card, that runs both the thread's form and the warp's.
    """
    member = Member.of(fn, jax.tree.map(lambda a: a[0], inputs))
    columns = [stored(leaf, leaf) for leaf in jax.tree.leaves(inputs)]
    arguments, found = (member.data_record(), packed(columns, len(columns[0]))), {}
    if "host" in forms:
        found["host"] = HostKernel(printed(member, 1))(*arguments)
    if "warp" in forms:
        program = printed(member, 32)
        launch = ctypes.CDLL(emulator(program._replace(text=edit(program.text)))).launch
        for name, backwards in ("warp", 0), ("warp backwards", 1):
            found[name] = _emulated(launch, program, *arguments, backwards)
    for lanes in (1, 32) if "card" in forms and HAS_CARD else ():
        run, _ = cuda.CudaKernel(printed(member, lanes), 0).sized(arguments[0], arguments[1].dtype)
        found[f"card with {lanes} lanes"] = run(*arguments)
    types = jax.tree.leaves(member.result)
    return {name: unpacked(records, types) for name, records in found.items()}


def ran(exported, main, flags="", before=""):
    """The numbers that the body of a C `main` prints, built with an export and both sanitizers."""
    folder, includes = exported.source.parent, ("math", "pthread", "stdio", "stdlib", "string")
    text = "".join(f"#include <{name}.h>\n" for name in includes)
    text += f'#include "{exported.header.name}"\n{before}\nint main(void) {{{main}\nreturn 0;\n}}\n'
    (folder / "main.c").write_text(text)
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all"
    command = f"cc {STRICT} {sanitizers} {flags} -pthread main.c {exported.source.name} -lm -o main"
    subprocess.run(command.split(), cwd=folder, check=True)
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # which needs ptrace
    printed = subprocess.check_output(folder / "main", text=True, env=environment)
    return list(map(float, printed.split()))
