"""Pins every public name and signature. `python -m tests.test_public_interface` prints them.

Released lines of `public_interface.txt` may only gain keywords that have defaults.
"""

import dataclasses
import enum
import inspect
import pathlib

import jaxcg
import jaxcg.lineax

MODULES = (jaxcg, jaxcg.optim, jaxcg.plot, jaxcg.precond, jaxcg.storage, jaxcg.lineax)


def signature(function):
    full = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in full.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    if issubclass(cls, enum.Enum):
        return [f"{member.name}={member.value}" for member in cls]
    if issubclass(cls, Exception):
        return [f"is a {cls.__base__.__name__}"]
    if not dataclasses.is_dataclass(cls):
        return list(cls._fields)
    if cls.__module__ == "jaxcg.lineax":  # the methods are lineax's
        return [field.name for field in dataclasses.fields(cls)]
    names = sorted({*dir(cls), *(field.name for field in dataclasses.fields(cls))})
    found = {name: getattr(cls, name, None) for name in names if not name.startswith("_")}
    return [name + (signature(value) if callable(value) else "") for name, value in found.items()]


def interface():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield f"{path}: {', '.join(members(value))}"
            elif callable(value):
                yield path + signature(value)


def test_the_interface_is_the_pinned_one():
    pinned = pathlib.Path(__file__).with_name("public_interface.txt").read_text()
    assert list(interface()) == pinned.splitlines()


def test_the_packages_export_nothing_by_accident():
    for module in (jaxcg, jaxcg.optim, jaxcg.precond):
        public = {name for name in vars(module) if not name.startswith("_")}
        assert public - {"lineax"} == set(module.__all__)  # `import *` must not need an extra


def test_every_public_name_is_documented():
    values = {name: getattr(module, name) for module in MODULES for name in module.__all__}
    assert [name for name, value in values.items() if len(value.__doc__ or "") < 20] == []


if __name__ == "__main__":
    print("\n".join(interface()))
