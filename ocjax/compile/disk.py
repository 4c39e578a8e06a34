"""Keep compiled routines, and the traces of whole solvers, beside JAX's persistent cache.

That cache saves compiling but not tracing, and passes over whatever compiles within a second.
An entry is named by a digest of all that could shape the trace: the arguments' structure and
jaxprs, JAX's settings, the versions in use and this package's source. Where that cannot be told
for certain, as for a custom derivative, which is Python code, nothing is kept.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import equinox
import jax
import jax._src.config
import jax.core
import jax.export
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.extend import core
from jaxlib.cpu import _lapack
from numpy._core._multiarray_umath import __cpu_features__

from ocjax.compile import context, jaxprs, kernel, rewrites
from ocjax.compile.packing import Layout, Packed

T = TypeVar("T")

# Read on import, since the files may be upgraded under a process that goes on running.
_SOURCE = tuple(
    hashlib.sha256(path.read_bytes()).hexdigest()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"))
)
_RELEASE = (
    _SOURCE,
    (platform.machine(), __cpu_features__, os.environ.get("XLA_FLAGS")),
    sys.version,
    *(module.__version__ for module in (jax, jaxlib, equinox, np)),
)
_PLAIN = rewrites.KNOWN - {"custom_jvp_call", "custom_vjp_call"}
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ZSTANDARD = b"\x28\xb5\x2f\xfd"  # how an entry of JAX's starts, if it is not compressed by zlib
_PARSED_ENTRIES = 32  # kept in memory, so that a program traced again is seen to be the same


class _Opaque(Exception):
    """A value's effect on a trace cannot be written down."""


class Executable:
    """The entry for `fn`, compiled for arguments like `examples`."""

    def __init__(self, fn: Callable[..., Any], examples: tuple) -> None:
        self._path = _entry(fn, examples)

    def named(self, name: str) -> str:
        """What to call the function when it is lowered. The name is part of JAX's own key.

        Either JAX keeps an executable or we do, since one that JAX has loaded cannot be written
        out again. Under a name of its own, JAX never finds one that we are to keep.
        """
        return name if self._path is None else f"{name}_kept"

    def load(self) -> tuple[Any, Any, list[jax.ShapeDtypeStruct]] | None:
        """What `store` was given; None if the entry is missing or damaged."""
        if self._path is None:
            return None
        with contextlib.suppress(Exception):
            serialised, numbered, types = pickle.loads(_loaded(self._path))
            if b"lapack_" in serialised[0]:  # lowering would have seen to this
                _lapack.initialize()
            executable = serialize_executable.deserialize_and_load(*serialised)
            return (
                executable,
                jax.tree.structure(numbered),
                [jax.ShapeDtypeStruct(*t) for t in types],
            )
        return None

    def store(self, compile: Callable[[], Any], results: Any, types: list[Any]) -> Any:
        """`compile()`, kept with the structure and the types of its results."""
        with jax._src.config.persistent_cache_min_compile_time_secs(np.inf if self._path else 0.0):
            executable = compile()
        if self._path is not None:
            numbered = results.unflatten(range(len(types)))
            parts = serialize_executable.serialize(executable), numbered
            _store(self._path, pickle.dumps((*parts, [(t.shape, t.dtype) for t in types])))
        return executable


def traced_call(fn: Callable[..., T], *args: Any) -> T:
    """`fn(*args)` under `jit`, for a function of this package that closes over nothing."""
    path = _entry(fn, args)
    if path is None:
        return fn(*args)
    leaves, structure = jax.tree.flatten(args)
    kept = None
    with contextlib.suppress(Exception):  # a missing entry and a damaged one are both made anew
        kept = _decoded(_loaded(path))
    if kept is None:
        data = _encoded(lambda *leaves: fn(*structure.unflatten(leaves)), leaves)
        _store(path, data)
        kept = _decoded(data)
    exported, positions = kept
    results = kernel.one_by_one(exported.call)(*leaves)
    return jax.tree.map(results.__getitem__, positions)


def _folder() -> Path | None:
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not settings["jax_enable_compilation_cache"]:
        return None
    return Path(folder)


def _remove_damaged_executables(folder: Path) -> None:
    """JAX never replaces an entry of its own that it cannot read; it warns on every start.

    Only what has been written since the last look is read, and nothing from before the first.
    """
    mark = folder / "ocjax-checked"
    try:
        checked = int(_loaded(mark))
    except OSError:
        checked = None
    except ValueError:
        checked = -1
    latest = max(checked or 0, 0)
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):
            changed = path.stat().st_ctime_ns
            latest = max(latest, changed)
            if checked is not None and changed > checked and _is_damaged(path.read_bytes()):
                path.unlink()
    if latest != checked:
        _store(mark, str(latest).encode())


def _is_damaged(executable: bytes) -> bool:
    try:
        zlib.decompress(executable)
    except zlib.error:
        return not executable.startswith(_ZSTANDARD)
    return False


def _entry(fn: Callable[..., Any], args: tuple) -> Path | None:
    folder = _folder()
    if folder is None:
        return None
    _remove_damaged_executables(folder)
    if not context.on_cpu() or jax.device_count() > 1 or not _SOURCE:
        return None
    settings, name = repr(sorted(jax.config.values.items())), (fn.__module__, fn.__qualname__)
    try:
        words = [_RELEASE, name, settings, *_words(args)]
    except _Opaque:
        return None
    return folder / "ocjax" / hashlib.sha256(repr(words).encode()).hexdigest()


def _words(value: Any) -> Iterator[Any]:
    """A description of arguments. Of arrays only the types count."""
    yield type(value).__qualname__
    if isinstance(value, jax.Array | jax.ShapeDtypeStruct):
        yield value.shape, str(value.dtype), value.weak_type
    elif isinstance(value, core.Jaxpr):
        yield list(_jaxpr_words(value))
    elif isinstance(value, Packed):
        layout: Layout = value.layout
        yield list(_words(layout.structure.unflatten(map(str, layout.types))))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield list(_words(value.unflatten(range(value.num_leaves))))
    elif type(value).__name__ == "EnumerationItem":  # a status
        yield list(_words(jax.tree.leaves(value)))
    elif isinstance(value, tuple | list | frozenset):
        parts = sorted(value) if isinstance(value, frozenset) else value
        yield [list(_words(part)) for part in parts]
    elif getattr(value, "verbose", False):  # a callback cannot be kept
        raise _Opaque
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("ocjax."):
        yield [list(_words(getattr(value, field.name))) for field in dataclasses.fields(value)]
    elif value is None or isinstance(value, int | float | str):
        yield value
    else:
        raise _Opaque


def _jaxpr_words(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def atoms(given: Any) -> list[Any]:
        named = lambda a: (
            _constant(a.val) if hasattr(a, "val") else numbers.setdefault(a, len(numbers))
        )
        return [(repr(atom.aval), named(atom)) for atom in given]

    yield atoms([*jaxpr.constvars, *jaxpr.invars])
    for eqn in jaxpr.eqns:
        if eqn.primitive.name not in _PLAIN or eqn.effects:
            raise _Opaque
        params = _constant(sorted(eqn.params.items()))
        yield eqn.primitive.name, params, atoms(eqn.invars), atoms(eqn.outvars)
    yield atoms(jaxpr.outvars)


def _constant(value: Any) -> Any:
    """A description of what a jaxpr holds. Of arrays every bit counts."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):  # type: ignore
        jaxpr, consts = jaxprs.opened(value)
        return list(_jaxpr_words(jaxpr)), _constant(consts)
    if isinstance(value, tuple | list):
        return [_constant(part) for part in value]
    is_code = callable(value) and not isinstance(value, jax.sharding.Mesh)
    if is_code or isinstance(value, jax.core.Tracer):
        raise _Opaque
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.shape, array.dtype.name, hashlib.sha256(array.tobytes()).hexdigest()
    if " at 0x" in repr(value):
        raise _Opaque
    return repr(value)


def _encoded(fn: Callable[..., Any], leaves: list[Any]) -> bytes:
    """The function with a flat list for its result, and where each belongs in the real result."""
    positions = []

    def flat(*leaves: Any) -> list[Any]:
        results, structure = jax.tree.flatten(fn(*leaves))
        positions.append(structure.unflatten(range(len(results))))
        return results

    types = (
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type)
        for a in map(jax.typeof, leaves)
    )
    exported = jax.export.export(jax.jit(flat))(*types)
    return pickle.dumps((exported.serialize(), positions[0]))


@functools.lru_cache(_PARSED_ENTRIES)
def _decoded(data: bytes) -> tuple[jax.export.Exported, Any]:
    program, positions = pickle.loads(data)
    return jax.export.deserialize(program), positions


def _checksum(path: Path, data: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + data).digest()


def _loaded(path: Path) -> bytes:
    """What `_store` wrote under this name. Raises `ValueError` if any of it has changed."""
    whole = path.read_bytes()
    checksum, data = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, data):
        raise ValueError(f"{path} is damaged")
    return data


def _store(path: Path, data: bytes) -> None:
    """Write whole or not at all, since other processes may be reading. Failure does no harm."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_checksum(path, data) + data)
        os.replace(file.name, path)
