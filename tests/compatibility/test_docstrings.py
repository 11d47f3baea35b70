"""Every public class, function, method and property says what it does."""

import inspect
import re
from importlib import import_module

import sidecar as sc
from tests.compatibility.listing import ELSEWHERE, REACHED


def public_things():
    owners = dict(REACHED)
    for module, names in {"sidecar": sc.__all__, **ELSEWHERE}.items():
        owners |= {name: getattr(import_module(module), name) for name in names}
    for name, owner in owners.items():
        if inspect.isfunction(owner) or inspect.isclass(owner):
            yield name, owner
        for base in getattr(owner, "__mro__", ()):
            for member, thing in vars(base).items() if base.__module__.startswith("sidecar") else ():
                if not member.startswith("_") and (inspect.isfunction(thing) or isinstance(thing, property)):
                    yield f"{name}.{member}", thing


def has_docstring(name, thing):
    if inspect.isclass(thing):  # A dataclass makes up one from its fields.
        return bool(vars(thing).get("__doc__")) and not thing.__doc__.startswith(f"{thing.__name__}(")
    return bool(inspect.getdoc(thing))


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in public_things() if not has_docstring(name, thing)] == []


def test_a_docstring_names_each_argument():
    """One that begins "As `other`" has the other's arguments, and a required first one needs no name."""
    unnamed = [
        f"{name}({argument})"
        for name, thing in public_things()
        if inspect.isfunction(thing) and not (text := inspect.getdoc(thing) or "").startswith("As `")
        for argument, parameter in inspect.signature(thing).parameters.items()
        if parameter.default is not parameter.empty and not re.search(rf"\b{argument}\b", text)
    ]
    assert unnamed == []
