"""Compares today's public names with their entries in api*.json. Each function yields what would break a program."""

import builtins
import inspect
from collections.abc import Mapping

import rfem_core as rfem
from rfem_core import extend

POSITIONAL = ("positional only", "positional or keyword")
VARIADIC = ("var positional", "var keyword")


def described(parameter):
    """The name, the kind, and the `repr` of the default or else None."""
    default, text = parameter.default, repr(parameter.default)
    if text == "<factory>" or (isinstance(default, Mapping) and not default):
        text = "{}"
    return [parameter.name, parameter.kind.name.lower().replace("_", " "), None if default is parameter.empty else text]


def parameters_of(function):
    return [described(parameter) for parameter in inspect.signature(function).parameters.values()]


def method_parameters(owner, name):
    """Without `self`, whether `owner` is a class or an instance."""
    parameters = parameters_of(getattr(owner, name))
    unbound = inspect.isclass(owner) and inspect.isfunction(inspect.getattr_static(owner, name))
    return parameters[1:] if unbound else parameters


def parameter_breaks(label, old, new):
    old_names, new_names = [name for name, _, _ in old], [name for name, _, _ in new]
    for place, (name, kind, default) in enumerate(old):
        if name not in new_names:
            yield f"{label} lost the parameter {name}"
            continue
        _, new_kind, new_default = new[new_names.index(name)]
        if new_kind != kind:
            yield f"{label}: {name} was {kind}, and is {new_kind}"
        if new_default != default:
            yield f"{label}: the default of {name} was {default}, and is {new_default}"
        if kind in (*POSITIONAL, "var positional") and new_names.index(name) != place:
            yield f"{label}: {name} has another position"
    if [name for name in new_names if name in old_names] != [name for name in old_names if name in new_names]:
        yield f"{label} has its parameters in another order"
    for name, kind, default in new:
        if name not in old_names and default is None and kind not in VARIADIC:
            yield f"{label} requires the new parameter {name}"


def method_breaks(label, methods, owner):
    for name, old in methods.items():
        if callable(getattr(owner, name, None)):
            yield from parameter_breaks(f"{label}.{name}", old, method_parameters(owner, name))
        else:
            yield f"{label} lost the method {name}"


def attribute_breaks(label, attributes, instance):
    for name in attributes:
        if not hasattr(instance, name):
            yield f"{label} lost the attribute {name}"
        elif inspect.ismethod(getattr(instance, name)):
            yield f"{label}.{name} has become a method"


def class_breaks(label, entry, item):
    """What must hold of the class itself, for those who catch it or derive from it."""
    for base in entry.get("bases", []):
        if not issubclass(item, getattr(builtins, base, None) or getattr(extend, base, None) or getattr(rfem, base)):
            yield f"{label} no longer derives from {base}"
    if "abstract" in entry:
        for name in sorted(set(getattr(item, "__abstractmethods__", ())) - set(entry["abstract"])):
            yield f"{label} has the new abstract method {name}"
    yield from method_breaks(label, entry.get("methods of the class", {}), item)


def name_breaks(name, entry, module):
    if name not in module.__all__ or not callable(item := getattr(module, name, None)):
        yield f"{name} is gone"
        return
    if "parameters" in entry:
        yield from parameter_breaks(name, entry["parameters"], parameters_of(item))
    if inspect.isclass(item):
        yield from class_breaks(name, entry, item)
    elif entry["kind"] == "class":
        yield f"{name} is no longer a class"


def instance_breaks(label, entry, instance):
    """A member may be inherited, a property or an attribute of the instance: a program cannot tell."""
    yield from method_breaks(label, entry.get("methods", {}), instance)
    yield from attribute_breaks(label, entry.get("attributes", []), instance)
