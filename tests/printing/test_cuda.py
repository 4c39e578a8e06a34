"""The fused engine's way to a GPU: NVIDIA's compiler, and its bindings over a stand-in driver."""

import ctypes
import os
import subprocess
import tempfile

import forms
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ocjax
from ocjax.compile.c import cuda, scalars
from ocjax.compile.c.member import Member, printed
from ocjax.solving.engines import fused

pytest.importorskip("cuda.bindings")


def earth_to_mars(method, guess):
    problem = ocjax.models.earth_to_mars()
    solve = lambda x: ocjax.solve(problem.replace(initial_state=x), method, guess).cost
    return printed(Member.of(solve, np.array([1.0, 0.0, 1.0])), None)


@pytest.mark.slow
def test_nvrtc_compiles_a_solve_with_a_warp_for_each_member():
    program = earth_to_mars(ocjax.InteriorPoint(), ocjax.models.earth_to_mars_guess())
    assert program.lanes == 32 and cuda.cubin(program, 90).startswith(b"\x7fELF")


@pytest.mark.slow
def test_shooting_gets_a_thread_for_each_member():
    assert earth_to_mars(ocjax.Shooting(), ocjax.Guess(costate=[-1.5, -0.7, -1.7])).lanes == 1


@pytest.mark.slow
@pytest.mark.parametrize("lanes", [1, 32])
def test_nvrtc_knows_every_type_and_function(lanes):
    def fn(key):
        x = jax.random.normal(key, (200,))
        unary = [
            getattr(jax.lax, name) for name in [*scalars._FUNCTIONS, "round", "sign", "is_finite"]
        ]
        binary = [getattr(jax.lax, name) for name in "atan2 nextafter pow rem max min div".split()]
        reals = [x, x.astype("float32")]
        others = [x.astype(t) for t in ("bool", "int8", "uint16", "int32", "int64", "uint64")]
        return (
            [f(a) for a in reals for f in unary] + [f(a, a[::-1]) for a in reals for f in binary],
            [(jnp.max(a), jnp.min(a), jnp.argmax(a), a[a[0].astype(int)]) for a in reals + others],
            (
                jnp.sort(x),
                jnp.where(x > 0, jnp.nan, -jnp.inf),
                [a // a[0] << a for a in others[1:]],
            ),
        )

    assert cuda.cubin(printed(Member.of(fn, jax.random.key(0)), lanes), 80).startswith(b"\x7fELF")


@pytest.fixture(scope="module")
def driver():
    if forms.DRIVER:
        pytest.skip("the stand-in would hide this machine's real driver")
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "libcuda.so.1")
        flags = "-shared -fPIC -Wl,-soname,libcuda.so.1 -o".split()
        subprocess.run(["cc", forms.HERE / "driver.c", *flags, path], check=True)
        yield ctypes.CDLL(path, os.RTLD_GLOBAL)


@pytest.fixture
def card(driver, monkeypatch):
    """The stand-in's counters, by name. It appears as two cards."""
    monkeypatch.setattr(fused, "cards", lambda: [0, 1])
    monkeypatch.setattr(cuda, "cubin", lambda program, _: forms.emulator(program).encode() + b"\0")
    counter = lambda name: ctypes.c_long.in_dll(driver, name)
    counter("peak").value, counter("launches").value, counter("capacity").value = 0, 0, 2**30
    yield counter
    assert [counter(name).value for name in ("in_use", "streams", "overruns")] == [0, 0, 0]


def smoothed(x):
    """Wide enough for a warp, and too large to do without the workspace."""
    blur = lambda _, row: (jnp.roll(row, 1) + row) / 2
    return jax.lax.fori_loop(0, 3, blur, jnp.sin(x * np.arange(2000.0)))[:3]


def collatz(n):
    step = lambda pair: (jnp.where(pair[0] % 2, 3 * pair[0] + 1, pair[0] // 2), pair[1] + 1)
    return jax.lax.while_loop(lambda pair: pair[0] > 1, step, (n, 0))[1]


@pytest.mark.parametrize("fn, inputs", [(smoothed, np.arange(70.0)), (collatz, np.arange(3000))])
def test_a_batch_runs_in_chunks_that_fit_the_free_memory(card, fn, inputs):
    card("capacity").value, seen = 400_000, []
    found = ocjax.batch(fn, inputs, engine="fused", on_chunk=lambda rows, _: seen.extend(rows))
    assert_allclose(found, jax.vmap(fn)(inputs), atol=1e-14)
    assert sorted(seen) == list(range(len(inputs))) and card("launches").value > 2
    assert 0 < card("peak").value <= 400_000


def test_a_card_without_room_says_what_to_do(card):
    card("capacity").value = 1000
    with pytest.raises(MemoryError, match="1,000 are free; set XLA_PYTHON_CLIENT_PREALLOCATE"):
        ocjax.batch(smoothed, np.arange(3.0), engine="fused")
