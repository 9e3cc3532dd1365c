"""Writes three_materials.msh: the L-shape with one physical surface for each material. Needs the gmsh package."""

from pathlib import Path

import gmsh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
corners = {"lower": (0, 0), "corner": (0, 0.5), "right": (0.5, 0.5)}
squares = {name: gmsh.model.occ.addRectangle(x, y, 0, 0.5, 0.5) for name, (x, y) in corners.items()}
surfaces = [(2, tag) for tag in squares.values()]
gmsh.model.occ.fragment(surfaces, [])
gmsh.model.occ.synchronize()
for name, tag in squares.items():
    gmsh.model.addPhysicalGroup(2, [tag], name=name)
gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getBoundary(surfaces, oriented=False)], name="wall")
gmsh.option.setNumber("Mesh.MeshSizeMin", 0.075)
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.075)
gmsh.model.mesh.generate(2)
gmsh.write(str(Path(__file__).with_name("three_materials.msh")))
gmsh.finalize()
