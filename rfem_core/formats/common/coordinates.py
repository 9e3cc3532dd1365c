"""The local coordinate systems in which files place their nodes. Angles are in degrees."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rfem_core.formats.common.text import Line

# Two directions that are closer than this angle span no plane.
MIN_ANGLE = 1e-10


class CartesianSystem(NamedTuple):
    """A Cartesian coordinate system. The rows of `axes` are its unit vectors, in global coordinates."""

    origin: Float[np.ndarray, " 3"]
    axes: Float[np.ndarray, "3 3"]

    def to_global(self, points: Float[np.ndarray, "... 3"]) -> np.ndarray:
        return self.origin + points @ self.axes


GLOBAL = CartesianSystem(np.zeros(3), np.eye(3))


def right_handed(first: np.ndarray, in_plane: np.ndarray, line: Line) -> Float[np.ndarray, "3 3"]:
    """Return three unit vectors, as rows: along `first`, normal to that towards `in_plane`, and normal to both."""
    normal = np.cross(first, in_plane)
    if not np.linalg.norm(normal) > MIN_ANGLE * np.linalg.norm(first) * np.linalg.norm(in_plane):
        raise line.refusal("the points of the coordinate system lie on one line. Correct them.")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _cos_and_sin(degrees: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosine and the sine. They are exact at right angles, so that a turned plane stays flat."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    is_right = np.mod(degrees, 90) == 0
    return np.where(is_right, cos.round(), cos), np.where(is_right, sin.round(), sin)


def rotation(axis: np.ndarray, degrees: float) -> Float[np.ndarray, "3 3"]:
    """Return R for row vectors, by Rodrigues' formula: v R = v cos t + cross(k, v) sin t + k (k . v) (1 - cos t)."""
    k = axis / np.linalg.norm(axis)
    cos, sin = _cos_and_sin(degrees)
    return cos * np.eye(3) + sin * np.cross(k, np.eye(3)) + (1 - cos) * np.outer(k, k)


def from_cylindrical(radius: np.ndarray, azimuth: np.ndarray, z: np.ndarray) -> Float[np.ndarray, "... 3"]:
    cos, sin = _cos_and_sin(azimuth)
    return np.stack([radius * cos, radius * sin, z], -1)


def from_spherical(radius: np.ndarray, azimuth: np.ndarray, latitude: np.ndarray) -> Float[np.ndarray, "... 3"]:
    """Return the Cartesian coordinates. The latitude is measured from the x-y plane."""
    cos, sin = _cos_and_sin(latitude)
    return from_cylindrical(radius * cos, azimuth, radius * sin)
