"""Writes docs/api.md from the docstrings. With --check, fails if that file is out of date."""

import functools
import inspect
import sys
from pathlib import Path

import rfem_core as rfem
from rfem_core import extend, testing

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
SECTIONS = {
    "Solving": "solve solve_many adapt train reduce load Solution Model ReducedModel Mesh plot_comparison "
    "plot_convergence",
    "Problems": "Problem Parameter Box read_mesh make_mesh Diffusion Reaction Source Neumann Robin Elasticity "
    "AnisotropicElasticity Pressure PointLoad Advection Helmholtz Mass Bilinear Linear Separable "
    "SecondDerivative Energy Residual Radiation",
    "Outputs": "Integral Mean Maximum AtPoint BoundaryReaction",
    "The registry": "problems get_problem backends get_backend register hookimpl",
    "Plugin interfaces": "Backend HostBackend DeviceBackend Pattern MeshMap Assembler",
    "Errors": "RfemError SolverError ToleranceError RfemWarning",
}
# Results and abstract classes, whose constructors users do not call.
NOT_CALLED = {
    *[
        "Solution",
        "Model",
        "ReducedModel",
        "Mesh",
        "Backend",
        "HostBackend",
        "DeviceBackend",
        "Term",
        "WeakForm",
        "CheckedTerm",
        "Condition",
        "Rule",
    ],
    *SECTIONS["Errors"].split(),
}
# These classes have further members, which only the core uses.
PUBLIC_MEMBERS = {
    "Mesh": "moved refined cells save plot",
    "WeakForm": "is_homogeneous",
    "CheckedTerm": "",
    "Condition": "",
    "Rule": "",
}


def signature(item):
    parameters = [p for p in inspect.signature(item).parameters.values() if p.name != "self"]
    text = str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))
    return text.replace("<factory>", "{}")


def members(name, item):
    """The methods of the built-in terms are those of `Term`."""
    if not inspect.isclass(item) or extend.Term in item.__mro__[1:]:
        return {}
    if name in PUBLIC_MEMBERS:
        return {member: vars(item)[member] for member in PUBLIC_MEMBERS[name].split()}
    return vars(item)


def entry(name, item):
    if name == "hookimpl":
        return "### `hookimpl`\n\nMarks a function as a plugin's hook; see [Writing plugins](plugins.md).\n"
    lines = [f"### `{name}{'' if name in NOT_CALLED else signature(item)}`\n", f"{inspect.cleandoc(item.__doc__)}\n"]
    if name in PUBLIC_MEMBERS:
        lines.append("Its members that are not named here are private, even if they have no underscore.\n")
    for member, value in members(name, item).items():
        attribute = isinstance(value, property | functools.cached_property)
        if not member.startswith("_") and (attribute or inspect.isroutine(value)):
            assert value.__doc__, f"{name}.{member} has no docstring"
            call = "" if attribute else signature(getattr(item, member))
            lines.append(f"**`{name}.{member}{call}`**: {inspect.cleandoc(value.__doc__)}\n")
    return "\n".join(lines)


def page():
    assert sorted(" ".join(SECTIONS.values()).split()) == sorted(rfem.__all__), "list every public name in SECTIONS"
    parts = ["# API reference\n", "Made from the docstrings by `ci/api_reference.py`. What is not here is private.\n"]
    for title, names in SECTIONS.items():
        parts += [f"## {title}\n", *(entry(name, getattr(rfem, name)) for name in names.split())]
    for module in (extend, testing):
        parts += [f"## `{module.__name__}`\n", *(entry(name, getattr(module, name)) for name in module.__all__)]
    return "\n".join(parts)


if __name__ == "__main__":
    if "--check" not in sys.argv:
        PAGE.write_text(page())
    elif PAGE.read_text() != page():
        sys.exit("docs/api.md is out of date: run python ci/api_reference.py")
