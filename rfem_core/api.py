"""The public names, as `rfem_core` offers them."""

from rfem_core.adaptation.adapt import adapt
from rfem_core.equations.assemblers.interface import Assembler
from rfem_core.formats.mesh_reader import read_mesh
from rfem_core.loading import load
from rfem_core.mesh.base import Mesh
from rfem_core.mesh.box.domain import Box
from rfem_core.mesh.unstructured.building import make_mesh
from rfem_core.mesh_maps.base import MeshMap
from rfem_core.plugins.hooks import hookimpl
from rfem_core.problem.anisotropy import AnisotropicElasticity
from rfem_core.problem.coefficients import SecondDerivative, Separable
from rfem_core.problem.forms import Bilinear, Linear
from rfem_core.problem.nonlinear import Energy, Radiation, Residual
from rfem_core.problem.outputs import AtPoint, BoundaryReaction, Integral, Maximum, Mean
from rfem_core.problem.parameters import Parameter
from rfem_core.problem.problem import Problem
from rfem_core.problem.terms import (
    Advection,
    Diffusion,
    Elasticity,
    Helmholtz,
    Mass,
    Neumann,
    PointLoad,
    Pressure,
    Reaction,
    Robin,
    Source,
)
from rfem_core.reduction.model import ReducedModel
from rfem_core.reduction.reduce import reduce
from rfem_core.registry import backends, get_problem, problems, register
from rfem_core.solution.pictures import plot_comparison, plot_convergence
from rfem_core.solution.solution import Solution
from rfem_core.solution.solve import solve
from rfem_core.solver.backend import Backend, DeviceBackend, HostBackend, get_backend
from rfem_core.solver.pattern import Pattern
from rfem_core.studies.solve_many import solve_many
from rfem_core.training.model import Model
from rfem_core.training.train import train
from rfem_core.util.errors import RfemError, RfemWarning, SolverError, ToleranceError

__all__ = [
    "Advection",
    "AnisotropicElasticity",
    "Assembler",
    "AtPoint",
    "Backend",
    "Bilinear",
    "BoundaryReaction",
    "Box",
    "DeviceBackend",
    "Diffusion",
    "Elasticity",
    "Energy",
    "Helmholtz",
    "HostBackend",
    "Integral",
    "Linear",
    "Mass",
    "Maximum",
    "Mean",
    "Mesh",
    "MeshMap",
    "Model",
    "Neumann",
    "Parameter",
    "Pattern",
    "PointLoad",
    "Pressure",
    "Problem",
    "Radiation",
    "Reaction",
    "ReducedModel",
    "Residual",
    "RfemError",
    "RfemWarning",
    "Robin",
    "SecondDerivative",
    "Separable",
    "Solution",
    "SolverError",
    "Source",
    "ToleranceError",
    "adapt",
    "backends",
    "get_backend",
    "get_problem",
    "hookimpl",
    "load",
    "make_mesh",
    "plot_comparison",
    "plot_convergence",
    "problems",
    "read_mesh",
    "reduce",
    "register",
    "solve",
    "solve_many",
    "train",
]
