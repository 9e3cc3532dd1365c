"""Today's public names are a compatible superset of the released ones, which api*.json describe."""

import abc
import importlib
from types import SimpleNamespace

import pytest
from released.instances import MAKERS
from released.shared import frozen
from released.signatures import instance_breaks, name_breaks, parameter_breaks, parameters_of

import rfem_core as rfem
from rfem_core import extend

APIS = frozen("api")
NAMES = [
    (release, module, name)
    for release, api in APIS.items()
    for module, names in api["modules"].items()
    for name in names
]
COSTLY = ["result of solve_many", "result of solve_many with modes"]
LABELS = [pytest.param(label, marks=pytest.mark.slow if label in COSTLY else ()) for label in MAKERS]


@pytest.mark.parametrize(("release", "module", "name"), NAMES)
def test_a_name_is_compatible(release, module, name):
    assert list(name_breaks(name, APIS[release]["modules"][module][name], importlib.import_module(module))) == []


@pytest.mark.parametrize("label", LABELS)
def test_an_object_has_its_members(label):
    instance = MAKERS[label]()
    entries = [api["instances"][label] for api in APIS.values() if label in api["instances"]]
    assert entries
    assert [message for entry in entries for message in instance_breaks(label, entry, instance)] == []


@pytest.mark.parametrize("label", [label for label in MAKERS if label[0].isupper()])
def test_an_object_has_its_class(label):
    name = label.split()[0]
    assert isinstance(MAKERS[label](), getattr(extend if name in extend.__all__ else rfem, name))


class TestTheComparison:
    """It passes what is harmless, and fails the rest."""

    @staticmethod
    def breaks_of_function(new):
        old = parameters_of(lambda a, b=1, *, c=2, d=3: None)
        return " ".join(parameter_breaks("f", old, parameters_of(new)))

    @staticmethod
    def breaks_of_name(name, item):
        module = SimpleNamespace(__all__=[name], **{name: item})
        return " ".join(name_breaks(name, APIS["0.1"]["modules"]["rfem_core"][name], module))

    @staticmethod
    def breaks_of_box(**members):
        return " ".join(instance_breaks("Box", APIS["0.1"]["instances"]["Box"], type("Box", (), members)()))

    @pytest.mark.parametrize(
        "new",
        [
            lambda a, b=1, e=0, *, c=2, d=3: None,
            lambda a, b=1, *, c=2, e=0, d=3: None,
            lambda a, b=1, *, c=2, d=3, **more: None,
        ],
    )
    def test_a_new_optional_parameter_passes(self, new):
        assert self.breaks_of_function(new) == ""

    @pytest.mark.parametrize(
        ("new", "message"),
        [
            (lambda a, b=1, *, c=2: None, "lost the parameter d"),
            (lambda z, b=1, *, c=2, d=3: None, "lost the parameter a"),
            (lambda a, e=0, b=1, *, c=2, d=3: None, "b has another position"),
            (lambda a, b=1, *, d=3, c=2: None, "another order"),
            (lambda a, *, b=1, c=2, d=3: None, "is keyword only"),
            (lambda a, b=5, *, c=2, d=3: None, "default of b"),
            (lambda a, b, *, c=2, d=3: None, "default of b"),
            (lambda a, b=1, *, c=2, d=3, e: None, "requires the new parameter e"),
        ],
    )
    def test_any_other_change_of_parameters_fails(self, new, message):
        assert message in self.breaks_of_function(new)

    def test_a_lost_name_fails(self):
        assert self.breaks_of_name("solve", None) == "solve is gone"

    def test_a_class_turned_function_fails(self):
        assert self.breaks_of_name("SecondDerivative", lambda w: None) == "SecondDerivative is no longer a class"

    def test_a_lost_base_fails(self):
        assert "no longer derives from RfemError" in self.breaks_of_name("SolverError", RuntimeError)

    def test_a_new_abstract_method_fails(self):
        class Stricter(rfem.HostBackend):
            @abc.abstractmethod
            def close(self): ...

        assert self.breaks_of_name("HostBackend", Stricter) == "HostBackend has the new abstract method close"

    def test_fewer_abstract_methods_and_inherited_ones_pass(self):
        class Laxer(rfem.HostBackend):
            def solve(self, matrix, rhs): ...

        assert self.breaks_of_name("HostBackend", Laxer) == ""

    def test_a_changed_method_of_an_interface_fails(self):
        class Renamed(rfem.HostBackend):
            def solve(self, matrix, b): ...

        assert "HostBackend.solve lost the parameter rhs" in self.breaks_of_name("HostBackend", Renamed)

    def test_a_property_may_become_an_attribute(self):
        assert self.breaks_of_box(dimension=1, lines=[], mesh=lambda self, axes: None) == ""

    def test_a_lost_attribute_fails(self):
        assert self.breaks_of_box(dimension=1, mesh=lambda self, axes: None) == "Box lost the attribute lines"

    def test_a_lost_method_fails(self):
        assert self.breaks_of_box(dimension=1, lines=[]) == "Box lost the method mesh"

    def test_a_property_turned_method_fails(self):
        assert "Box.dimension has become a method" in self.breaks_of_box(dimension=lambda self: 1)
