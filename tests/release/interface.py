"""Describes the public interface, and compares two descriptions.

At a release, `python -m tests.release.interface > tests/data/interface-VERSION.json` pins it.
"""

import dataclasses
import importlib
import inspect
import json
import warnings

import click

import diamond.__main__
import pentagon.__main__
import stagestruct as ss
from stagestruct.cli.main import main
from stagestruct.cli.models import built_in

PACKAGES = ("stagestruct", "stagestruct.plot", "stagestruct.catalog", "diamond", "pentagon")
# The manual gives these paths, since the classes have no name at the top level.
DOCUMENTED = (
    "stagestruct.bifurcations.nearest.NearestThreshold",
    "stagestruct.bifurcations.branch.Branch",
    "stagestruct.bifurcations.boundary.Boundary",
    "stagestruct.bifurcations.boundary.SpecialPoint",
)
PROTOCOLS = ("__getitem__", "__iter__", "__len__", "_repr_html_")
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def signature(function):
    """Each public parameter's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def attributes(thing):
    """Of a class or an instance: each public name, with its signature if it is a method."""
    cls = thing if inspect.isclass(thing) else type(thing)
    names = {*dir(thing), *getattr(cls, "__dataclass_fields__", ())}
    # What Python's own classes bring differs between its versions.
    inherited = {name for base in (list, Exception) if issubclass(cls, base) for name in dir(base)}
    return {
        name: signature(method) if inspect.isfunction(method := getattr(cls, name, None)) else None
        for name in sorted(names - inherited)
        if not name.startswith("_") or name in PROTOCOLS
    }


def described(thing):
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"call": signature(thing)}
    bases = [base.__name__ for base in thing.__mro__ if base.__module__ == "builtins"]
    found = {"attributes": attributes(thing), "bases": dict.fromkeys(bases)}
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    # A class with private fields is made only by the package.
    if not issubclass(thing, Exception) and not any(f.name.startswith("_") for f in fields):
        found["call"] = signature(thing)
    return found


def unnamed_results():
    """One of each kind of result whose class has no public name."""
    # With no loss and no food, y is steady at any biomass, which leaves a gap.
    model = ss.ode(lambda y, p: {"x": p.K - y.x, "y": 0 * y.y}, ["x", "y"], {"K": 1.0})
    with warnings.catch_warnings(action="ignore"):
        thresholds = ss.thresholds(model, "K", (1, 2))
        found = {"equilibria": ss.equilibria(model), "attractors": ss.attractors(model)}
    found |= {"thresholds": thresholds, "gap": thresholds.unresolved[0]}
    return {name: described(type(r)) | {"attributes": attributes(r)} for name, r in found.items()}


def command(cli):
    arguments = [p for p in cli.params if isinstance(p, click.Argument)]
    options = [p for p in cli.params if isinstance(p, click.Option)]

    def facts(p):
        info = p.to_info_dict()
        return {
            "takes": [p.type.name, p.nargs, p.multiple, p.required, repr(info["default"])],
            "choices": dict.fromkeys(info["type"].get("choices", ())),
        }

    return {
        "arguments": {str(k): facts(p) for k, p in enumerate(arguments)},
        "flags": {flag: facts(p) for p in options for flag in (*p.opts, *p.secondary_opts)},
        "commands": {name: command(c) for name, c in getattr(cli, "commands", {}).items()},
    }


def interface():
    paths = [f"{p}.{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    names = {}
    for path in (*paths, *DOCUMENTED):
        module, _, name = path.rpartition(".")
        names[path] = described(getattr(importlib.import_module(module), name))
    results = unnamed_results()
    for result in results.values():
        result.pop("call", None)
    programs = {
        "stagestruct": main,
        "python -m diamond": diamond.__main__.main,
        "python -m pentagon": pentagon.__main__.main,
    }
    return {
        "names": names,
        "results": results,
        "programs": {name: command(cli) for name, cli in programs.items()},
        "built-in models": {name: signature(e.load()) for name, e in sorted(built_in().items())},
    }


def breaks(old, new, where="interface"):
    """Each way in which a program written against `old` could fail under `new`."""
    if isinstance(old, dict) and isinstance(new, dict):
        gone = [f"{where}: {key} is gone" for key in old if key not in new]
        changed = (breaks(old[key], new[key], f"{where}/{key}") for key in old if key in new)
        return gone + [text for some in changed for text in some]
    if is_signature(old) and is_signature(new):
        return [f"{where}: {text}" for text in signature_breaks(old, new)]
    return [] if old == new else [f"{where}: {old} became {new}"]


def is_signature(item):
    return isinstance(item, list) and all(isinstance(parameter, list) for parameter in item)


def signature_breaks(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = now.pop(name)
        loosened = new_kind == "POSITIONAL_OR_KEYWORD" and not kind.startswith("VAR")
        if (new_kind != kind and not loosened) or (kind in POSITIONAL and new_place != place):
            yield f"{name} is passed in another way"
        # Progress that nobody asked for is shown only to a person who is waiting.
        if default not in (None, new_default) and (name, new_default) != ("progress", "None"):
            yield f"the default of {name} was {default}, and is {new_default}"
    for name, (_, kind, default) in now.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new, and has no default"


if __name__ == "__main__":
    # A line for each item keeps the file short, and its changes readable.
    groups = (
        f"{json.dumps(group)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(item)}" for name, item in items.items())
        + "\n}"
        for group, items in interface().items()
    )
    print("{\n" + ",\n".join(groups) + "\n}")
