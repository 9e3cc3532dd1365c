"""Domains and their meshes.

`base.Mesh` and `domain.Domain` are the two interfaces, `names` says how users address their parts, and `data` holds a
mesh as plain arrays. `fitting` turns what users pass into these. Each sub-package builds on those before it:

- `reference`: one cell, its polynomials and its map;
- `topology`: how cells join, and their groups;
- `curved`: the offsets of high-order nodes;
- `refine`: conforming refinement;
- `unstructured` and `box`: the two kinds of mesh, each with its domain;
- `shapes`: domains that depend on the parameters. A mesh is made "at rest", and a shape then "places" it.
"""
