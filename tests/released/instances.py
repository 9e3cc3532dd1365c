"""One object of each sort whose members the reference documents, as a program would come by it."""

import functools

import numpy as np
from released import closed_forms as exact
from released.shared import STORED
from released.stored_problems import triangles
from released.stored_problems_0_2 import MESHES, drum

import rfem_core as rfem
from rfem_core import extend


def least(interface, abstract, **members):
    """The smallest subclass that the release accepts."""
    return type("Least", (interface,), {**dict.fromkeys(abstract, lambda *_: None), **members})


@functools.cache
def problem():
    return exact.membrane("tensor")


@functools.cache
def model():
    return rfem.load(STORED / "triangles-checkpoint.rfem", triangles())


def mesh_map():
    kind = least(rfem.MeshMap, ["supports", "mesh"], size=0)
    return kind(problem(), exact.first_mesh(problem()), 0.1)


def assembler(kind):
    membrane = exact.membrane(kind)
    return rfem.Assembler.registered(kind)(membrane, exact.first_mesh(membrane), 1)


# From a label, whose first word is the class where that is public, to a function that makes the object.
MAKERS = {
    "Solution": lambda: rfem.solve(problem(), 2),
    "Model": model,
    "Mesh of a box": lambda: exact.first_mesh(problem()),
    "Mesh that is unstructured": lambda: exact.square("unstructured"),
    "Problem": problem,
    "Parameter": lambda: rfem.Parameter(1, 2),
    "Box": lambda: exact.square("tensor"),
    "Backend": lambda: rfem.get_backend("scipy"),
    "HostBackend": lambda: least(rfem.HostBackend, ["solve"])(),
    "DeviceBackend": lambda: least(rfem.DeviceBackend, ["factor", "substitute"])(),
    "Pattern": lambda: rfem.Pattern(np.array([0, 1, 0]), np.array([0, 1, 1]), np.array([[0.0], [1.0]])),
    "MeshMap": mesh_map,
    "Assembler of a box": lambda: assembler("tensor"),
    "Assembler that is unstructured": lambda: assembler("unstructured"),
    "ToleranceError": lambda: rfem.ToleranceError("too large"),
    "result of solve_many": lambda: model().solve_many({"k": [1.0]}),
    "Solution with modes": lambda: rfem.solve(drum(), 4),
    "result of solve_many with modes": lambda: rfem.load(MESHES / "drum.rfem", drum()).solve_many({"notch": [0.5]}),
    "WeakForm": lambda: extend.weak_form(problem()),
    "CheckedTerm": lambda: extend.weak_form(problem()).terms[0],
    "coefficients of a CheckedTerm": lambda: extend.weak_form(problem()).terms[0].coefficients,
    "Condition": lambda: extend.weak_form(problem()).conditions[0],
    "System": lambda: extend.System(np.ones(1), np.ones(1), lambda x: x),
    "Term": lambda: least(extend.Term, [])(),
}
