"""Spreads a batch over all JAX devices, in this process and in those joined by `jax.distributed`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from rfem_core.util.arrays import padded


def over_devices(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.vmap(function)` for float64 results, which every device then holds in full.

    Only these results travel, in one message a call. All that follows them is repeated on each device, so
    that the outcome does not depend on the number of devices.
    """
    count = jax.device_count()
    if count == 1:
        return jax.vmap(function)

    def share(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(jax.vmap(function)(*arguments))
        rows = [leaf.reshape(len(leaf), leaf.size // len(leaf)) for leaf in leaves]
        gathered = jax.lax.all_gather(jnp.concatenate(rows, 1), "batch", tiled=True)
        parts = jnp.split(gathered, np.cumsum([row.shape[1] for row in rows])[:-1], 1)
        return jax.tree.unflatten(
            structure, [part.reshape(len(part), *leaf.shape[1:]) for part, leaf in zip(parts, leaves)]
        )

    grid = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))
    sharded = jax.shard_map(
        share, mesh=grid, in_specs=PartitionSpec("batch"), out_specs=PartitionSpec(), check_vma=False
    )

    def spread(*arguments: Any) -> Any:
        size = len(jax.tree.leaves(arguments)[0])
        results = sharded(*jax.tree.map(lambda leaf: padded(leaf, -(-size // count) * count), arguments))
        return jax.tree.map(lambda leaf: leaf[:size], results)

    return spread


def is_writer() -> bool:
    """Whether this is the one process that writes files and shows progress."""
    return jax.process_index() == 0


def on_any_process(flag: bool) -> bool:
    """Whether the flag is set in any process. All must call this together."""
    if jax.process_count() == 1:
        return flag
    from jax.experimental.multihost_utils import process_allgather

    return bool(process_allgather(np.array(flag)).any())
