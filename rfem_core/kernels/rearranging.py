"""JAX's operations that only move entries about, in NumPy."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

REARRANGEMENTS = (
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice"),
    *("split", "squeeze", "stack", "tile", "transpose", "unstack"),
)


def rearranged(
    name: str, operands: list[np.ndarray], settings: Mapping[str, Any], result: Any
) -> list[np.ndarray] | None:
    """Return the results of an operation, of which `result` has the shape; None if it is unknown here."""
    array = operands[0]
    match name:
        case "split":
            return np.split(array, np.cumsum(settings["sizes"])[:-1], settings["axis"])
        case "unstack":
            parts = np.moveaxis(array, settings["axis"], 0)
            return [parts[i, ...] for i in range(len(parts))]
        case "concatenate":
            return [np.concatenate(operands, settings["dimension"])]
        case "stack":
            return [np.stack(operands, settings["axis"])]
        case "squeeze" | "reshape" if name == "squeeze" or settings["dimensions"] is None:
            return [array.reshape(result.shape)]
        case "transpose":
            return [array.transpose(settings["permutation"])]
        case "tile":
            return [np.tile(array, settings["reps"])]
        case "rev":
            return [np.flip(array, settings["dimensions"])]
        case "broadcast_in_dim":
            lengths = dict(zip(settings["broadcast_dimensions"], array.shape))
            return [np.broadcast_to(array.reshape([lengths.get(axis, 1) for axis in range(result.ndim)]), result.shape)]
        case "slice":
            strides = settings["strides"] or [1] * array.ndim
            spans = tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))
            return [array[spans] if spans else array]
        case "pad":  # a negative margin cuts entries off
            margins = settings["padding_config"]
            places = [low + (gap + 1) * np.arange(length) for (low, _, gap), length in zip(margins, array.shape)]
            are_kept = [(each >= 0) & (each < length) for each, length in zip(places, result.shape)]
            padded = np.array(np.broadcast_to(operands[1], result.shape))
            padded[np.ix_(*map(np.compress, are_kept, places))] = array[np.ix_(*are_kept)]
            return [padded]
    return None
