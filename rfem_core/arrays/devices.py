"""The hardware: batches over JAX's devices and processes, and the threads of BLAS."""

from __future__ import annotations

import math
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from rfem_core.arrays.types import consecutive_slices, padded

Item = TypeVar("Item")

# The state of `one_blas_thread`.
_lock = threading.Lock()
_blas_users: list[object] = []
_blas_limit = ExitStack()


def over_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `jax.vmap(function)` with its batch shared among the devices, for float64 results.

    Every device then holds them in full. Only these results travel, in one message a call. All that follows them is
    repeated on each device, so that the outcome does not depend on the number of devices.
    """
    devices = jax.device_count()
    if devices == 1:
        return jax.vmap(function)

    def on_one_device(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.vmap(function)(*arguments))
        widths = [math.prod(leaf.shape[1:]) for leaf in leaves]
        message = jnp.concatenate([leaf.reshape(len(leaf), width) for leaf, width in zip(leaves, widths)], 1)
        gathered = jax.lax.all_gather(message, "batch", tiled=True)
        spans = consecutive_slices(widths)
        parts = [gathered[:, span].reshape(len(gathered), *leaf.shape[1:]) for span, leaf in zip(spans, leaves)]
        return jax.tree.unflatten(structure, parts)

    sharded = jax.shard_map(
        on_one_device,
        mesh=jax.sharding.Mesh(np.array(jax.devices()), ("batch",)),
        in_specs=PartitionSpec("batch"),
        out_specs=PartitionSpec(),
        check_vma=False,
    )

    def on_all_devices(*arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        divisible = math.ceil(size / devices) * devices
        results = sharded(*jax.tree.map(lambda leaf: padded(leaf, divisible), arguments))
        return jax.tree.map(lambda leaf: leaf[:size], results)

    return on_all_devices


def is_writer() -> bool:
    """Return whether this is the one process that writes files and shows progress."""
    return jax.process_index() == 0


def on_any_process(flag: bool) -> bool:
    """Return whether the flag is set in any process. All must call this together."""
    if jax.process_count() == 1:
        return flag
    from jax.experimental.multihost_utils import process_allgather

    return bool(process_allgather(np.array(flag)).any())


def from_all_processes(item: Item) -> list[Item]:
    """Return the item of each process. All must call this together. It travels as a pickle."""
    if jax.process_count() == 1:
        return [item]
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(item), np.uint8)
    longest = int(process_allgather(np.array(len(message))).max())
    return [pickle.loads(each.tobytes()) for each in process_allgather(padded(message, longest))]


@cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. That is global, so the first thread to enter sets it and the last undoes it."""
    with _lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas_libraries().limit(limits=1))
        _blas_users.append(None)
    try:
        yield
    finally:
        with _lock:
            _blas_users.pop()
            if not _blas_users:
                _blas_limit.close()
