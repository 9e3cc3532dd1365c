"""Reads and writes files.

- `mesh_reader` picks one of the `readers`, and `mesh_writer` one of the `writers`. `common` holds what these share.
- `csv` reads tables of parameter values.
- `archive` stores models and checkpoints.
- `atomic` opens the user's files, and replaces each whole or not at all.

To read a new format, write a function from a `MeshFile` to a `RawMesh` in `readers`, and list it in `mesh_reader`.
"""
