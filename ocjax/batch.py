"""Map a function over many inputs: on every core or device, in bounded memory."""

import concurrent.futures
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ocjax.compile import context, kernel
from ocjax.compile.context import is_traced
from ocjax.compile.progress import progress_bar
from ocjax.compile.snapshot import Snapshot
from ocjax.inputs import as_count, as_function

_CHUNKS_PER_CORE = 32  # so that no core idles for long at the end
_LARGEST_CPU_CHUNK = 64
_LARGEST_ACCELERATOR_CHUNK = 4096


def batch(
    fn: Callable[[Any], Any],
    inputs: Any,
    *,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The result of `jax.vmap(fn)(inputs)`, computed in chunks on all cores or devices.

    Under `jax.distributed` every process passes the same inputs and gets the whole result.

    Arguments:
        `fn`: takes one member. Only what it returns is kept.
        `inputs`: an array, or a pytree of arrays that share their leading axis.
        `chunk_size`: how many members each core or device takes at a time.
        `progress`: forces the bar on or off; by default long runs show it in a terminal or
            a notebook.

    Example::

        costs = ocjax.batch(lambda x: ocjax.solve(problem.replace(initial_state=x)).cost, starts)
    """
    fn = as_function("fn", fn, "of one member of `inputs`")
    inputs, size = _checked(inputs)
    devices = jax.devices()
    n_threads = context.n_cores() if len(devices) == 1 and jax.default_backend() == "cpu" else 1
    if chunk_size is None:
        chunk_size = _default_chunk(size, max(n_threads, len(devices)))
    chunk_size = min(as_count("chunk_size", chunk_size), -(-size // len(devices)))
    width = chunk_size * len(devices)
    if is_traced(inputs):
        return jax.lax.map(fn, inputs, batch_size=chunk_size)
    example = jax.tree.map(lambda a: a[np.zeros(chunk_size, int)], inputs)
    mapped = Snapshot.of(jax.vmap(fn), example, transformable=False)
    if is_traced(mapped):  # fn closes over a value that is being traced or differentiated
        return jax.lax.map(fn, inputs, batch_size=chunk_size)
    mapped = jax.device_put(mapped) if len(devices) == 1 else jax.tree.map(_on_host, mapped)
    callers_settings = context.for_another_thread()

    def compute(start: int) -> tuple[int, Any]:
        # A short last chunk repeats its last member, so that one compilation serves.
        rows = np.minimum(np.arange(start, start + width), size - 1)
        chunk = jax.tree.map(lambda a: a[rows], inputs)
        with callers_settings():
            one = len(devices) == 1
            result = _map(mapped, chunk) if one else _map_on_devices(mapped, chunk, devices)
        return start, result if is_traced(result) else jax.block_until_ready(result)

    _, first = compute(0)
    if is_traced(first):  # under jit
        return jax.lax.map(fn, inputs, batch_size=chunk_size)
    leaves, structure = jax.tree.flatten(first)
    outputs = [np.empty((size, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
    with progress_bar(progress, total=size) as bar:

        def store(start: int, result: Any) -> None:
            count = min(width, size - start)
            for output, leaf in zip(outputs, jax.tree.leaves(result)):
                output[start : start + count] = np.asarray(leaf)[:count]
            bar.update(count)

        store(0, first)
        for start, result in _in_threads(compute, range(width, size, width), n_threads):
            store(start, result)
    return structure.unflatten(jax.device_put(outputs.pop(0)) for _ in leaves)


def _checked(inputs: Any) -> tuple[Any, int]:
    """The inputs as host arrays, and their number."""

    def is_numbers(node: Any) -> bool:
        plain = lambda leaf: isinstance(leaf, int | float | np.number)
        return isinstance(node, list | range) and all(map(plain, jax.tree.leaves(list(node))))

    inputs = jax.tree.map(_on_host, inputs, is_leaf=is_numbers)
    shapes = [leaf.shape for leaf in jax.tree.leaves(inputs)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(f"inputs must share a leading axis that is not empty; got shapes {shapes}")
    return inputs, sizes.pop()


def _on_host(leaf: Any) -> Any:
    keep = isinstance(leaf, jax.Array) and (
        is_traced(leaf) or jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    )
    return leaf if keep else np.asarray(leaf)


def _default_chunk(size: int, n_workers: int) -> int:
    """A power of two, so that batches of similar sizes share a compilation."""
    if jax.default_backend() != "cpu":
        return _LARGEST_ACCELERATOR_CHUNK
    share = max(size // (n_workers * _CHUNKS_PER_CORE), 1)
    return min(1 << (share.bit_length() - 1), _LARGEST_CPU_CHUNK)


@kernel.jit
def _map(mapped: Snapshot, chunk: Any) -> Any:
    return mapped(chunk)


def _map_on_devices(mapped: Snapshot, chunk: Any, devices: list[Any]) -> Any:
    mesh = Mesh(np.array(devices), ("members",))
    split = NamedSharding(mesh, PartitionSpec("members"))
    shard = lambda a: jax.make_array_from_callback(a.shape, split, lambda index: a[index])
    result = _sharded_map(mesh)(mapped, jax.tree.map(shard, chunk))
    return result if is_traced(result) else jax.tree.map(lambda a: a.addressable_data(0), result)


@functools.cache
def _sharded_map(mesh: Mesh) -> Callable[[Any, Any], Any]:
    whole, split = PartitionSpec(), PartitionSpec("members")
    local = jax.shard_map(
        lambda mapped, chunk: mapped(chunk),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(local, out_shardings=NamedSharding(mesh, whole))


def _in_threads(compute: Callable[[int], Any], starts: range, n_threads: int) -> Iterator[Any]:
    """Results as they finish. The caller only waits, so Ctrl-C reaches it at once."""
    pool = concurrent.futures.ThreadPoolExecutor(n_threads)
    pending: set[concurrent.futures.Future] = set()
    try:
        for start in starts:
            pending.add(pool.submit(compute, start))
            if len(pending) > 2 * n_threads:
                done, pending = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
                yield from (future.result() for future in done)
        yield from (future.result() for future in concurrent.futures.as_completed(pending))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
