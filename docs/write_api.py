"""Writes docs/api.md from the package's public names, signatures and docstrings."""

import dataclasses
import importlib
import inspect
from pathlib import Path
from typing import Any

import jaxcp

PAGE = Path(__file__).with_name("api.md")
HEAD = """# API reference

These names are the public interface; everything else may change. `help(name)` gives the arguments
and fields in full. This page is written by `python docs/write_api.py`.
"""


def call(name: str, function: Any) -> str:
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(bare)}`"


def members(cls: type) -> str:
    """What a class adds to its parents."""
    inherited = {name for parent in cls.__mro__[1:] for name in dir(parent)}
    for parent in filter(dataclasses.is_dataclass, cls.__mro__[1:]):
        inherited |= {field.name for field in dataclasses.fields(parent)}
    names = dict.fromkeys([*inspect.get_annotations(cls), *vars(cls)])
    return ", ".join(
        call(name, member) if inspect.isfunction(member := vars(cls).get(name)) else f"`{name}`"
        for name in names
        if not name.startswith("_") and name not in inherited
    )


def entry(name: str, value: Any) -> str:
    summary = " ".join(inspect.cleandoc(value.__doc__).split("\n\n")[0].split())
    if not inspect.isclass(value):
        return f"- {call(name, value)}  \n  {summary}"
    parent = value.__mro__[1]
    extends = f", a `{parent.__name__}`" if parent.__module__.startswith("jaxcp") else ""
    added = members(value)
    return f"- class `{name}`{extends}{': ' + added if added else ''}  \n  {summary}"


def page() -> str:
    sections = [HEAD]
    submodules = [name for name in jaxcp.__all__ if inspect.ismodule(getattr(jaxcp, name))]
    for path in ["jaxcp", *(f"jaxcp.{name}" for name in submodules)]:
        module = importlib.import_module(path)
        values = {name: getattr(module, name) for name in module.__all__}
        functions_first = sorted(values, key=lambda name: inspect.isclass(values[name]))
        entries = [entry(n, values[n]) for n in functions_first if not inspect.ismodule(values[n])]
        sections.append(f"## `{path}`\n\n" + "\n".join(entries) + "\n")
    return "\n".join(sections)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
