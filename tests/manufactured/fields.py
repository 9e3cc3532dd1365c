"""Exact solutions on about the unit square or cube. Each is `f(x, xp)`, for x of shape (d, ...) and NumPy or JAX."""

import numpy as np

FEATURES = ["smooth", "layer", "front", "bump", "near-singular"]
# The range of the width of a feature, by dimension. The cells are 1/8 to 1/2 wide.
WIDTHS = {1: (1e-3, 0.1), 2: (3e-3, 0.2), 3: (0.03, 0.3)}


def dot(vector, x):
    return sum(a * along for a, along in zip(vector, x))


def squared_distance(x, centre):
    return sum((along - c) ** 2 for along, c in zip(x, centre))


def wave(rng, d):
    numbers, slopes, phase = rng.uniform(-4, 4, d), rng.uniform(-1, 1, d), rng.uniform(0, 6)
    return lambda x, xp: xp.sin(dot(numbers, x) + phase) * xp.exp(dot(slopes, x))


def sharp_part(rng, feature, width, region):
    """The part that a coarse mesh does not resolve. A layer, or the pole beside the domain, is at the first side."""
    d = region.dimension
    inside = region.map(rng.uniform(0.2, 0.8, d), np)
    normal = rng.normal(size=d)
    normal /= np.linalg.norm(normal)
    inner_width = max(width, 0.02)
    pole = region.map(np.array([-inner_width / 2, *rng.uniform(0.1, 0.9, d - 1)]), np)
    return {
        "smooth": lambda x, xp: 0.0,
        "layer": lambda x, xp: xp.exp(-region.depth(x, xp) / width),
        "front": lambda x, xp: xp.arctan((dot(normal, x) - normal @ inside) / inner_width),
        "bump": lambda x, xp: xp.exp(-squared_distance(x, inside) / (2 * inner_width) ** 2),
        "near-singular": lambda x, xp: xp.log(squared_distance(x, pole)) / 4,
    }[feature]


def corner_part(x, xp):
    """The harmonic function r^(2/3) sin(2 theta / 3) at (1/2, 1/2), with its cut in the lower right quarter."""
    right, up = x[0] - 0.5, x[1] - 0.5
    angle = 3 * np.pi / 4 - xp.arctan2(right + up, up - right)
    return (right**2 + up**2) ** (1 / 3) * xp.sin(2 * angle / 3)
