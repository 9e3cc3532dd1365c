"""One module or package for each format of mesh file. Each has a function from a `MeshFile` to a `RawMesh`."""
