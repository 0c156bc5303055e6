"""Describes what users and their scripts can rely on, as JSON values.

`surface.json` is this file's output on the last release. To renew it at a release, run
`PYTHONPATH=. python tests/released/surface.py > tests/released/surface.json`.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pkgutil
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import typer

from fgraph.workflows.cli import main

PACKAGES = ("fgraph", "fgraph.inference", "fgraph.models", "fgraph.workflows")
PROTOCOLS = {"__call__", "__contains__", "__getitem__", "__iter__", "__len__", "_repr_html_"}
READ = "ranges.csv --anchors anchors.csv --truth truth.csv"
EARTH = "ranges.csv --anchors earth.csv --sigma 0.1 --method plbp"
RUNS = {
    "locate": f"locate {READ} --out out.csv",
    "locate on the Earth": f"locate {EARTH} --out out.csv",
    "locate to GeoJSON": f"locate {EARTH} --out out.geojson",
    "track": f"track {READ.replace('ranges', 'log').replace('truth.', 'path.')} --out out.csv",
    "compare": f"compare {READ} --sigma 0.1 --methods plbp --reference plbp --out out.csv",
    "study": "study garcia --methods plbp --set sigma=1,2 --seeds 2 --out out.csv --runs out2.csv",
}


def exported():
    """Each public object, by its dotted path."""
    for package in map(importlib.import_module, PACKAGES):
        yield from ((f"{package.__name__}.{it}", getattr(package, it)) for it in package.__all__)
    papers = importlib.import_module("fgraph.models.papers")
    for found in pkgutil.iter_modules(papers.__path__, f"{papers.__name__}."):
        for name, value in vars(importlib.import_module(found.name)).items():
            is_own = getattr(value, "__module__", None) == found.name or name == "SCENARIOS"
            if is_own and not name.startswith("_"):
                yield f"{found.name}.{name}", value


def members(kind):
    """The public methods, fields and attributes that a class has from fgraph."""
    found = set()
    for base in kind.__mro__:
        if base.__module__.startswith("fgraph"):
            found |= {*vars(base), *inspect.get_annotations(base)}
            for method in filter(inspect.isfunction, vars(base).values()):
                if method.__name__ == "__init__" and not dataclasses.is_dataclass(base):
                    found |= set(re.findall(r"self\.(\w+)", inspect.getsource(method)))
    return sorted(it for it in found if it in PROTOCOLS or not it.startswith("_"))


def parameters(function):
    """Each as "kind name" or "kind name=default"; None for what has no signature."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        f"{it.kind.name.lower()} {it.name}"
        + ("" if it.default is it.empty else "=" + re.sub(r" at 0x\w+", "", repr(it.default)))
        for it in found
        if not it.name.startswith("_") and it.name != "self"
    ]


def names():
    """The parameters of each public name and member, or None where it is not called."""
    found = {}
    for path, value in exported():
        found[path] = parameters(getattr(value, "function", value))
        for name in members(value) if inspect.isclass(value) else ():
            member = getattr(value, name, None)
            found[f"{path}.{name}"] = parameters(member) if inspect.isroutine(member) else None
    return found


def commands():
    """Each command's arguments and flags, written as `parameters` writes them."""
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as called:
        main([])
    root = typer.main.get_command(called.call_args.args[0])
    found = {}
    for name, command in {"": root, **root.commands}.items():
        found[f"fgraph {name}".strip()] = [
            (
                "positional"
                if it.param_type_name == "argument"
                else "flag"
                if it.is_flag
                else "option"
            )
            + f" {spelling}"
            + ("" if it.required else f"={it.default!r}")
            for it in command.params
            for spelling in it.opts
        ]
    return found


def write_inputs():
    """A network with a wrong link and a mirrored node, so that no list in a result is empty."""
    rng = np.random.default_rng(0)
    anchors = {"A": (0, 0), "B": (10, 0), "C": (0, 8), "D": (10, 8), "E": (5, 9)}
    nodes = {"p": (4, 3), "q": (8, 6), "r": (2, 6), "mirrored": (5, 2)}

    def measured(at, anchor):
        return np.hypot(*np.subtract(at, anchors[anchor])) + rng.normal(0, 0.05)

    def write(name, columns, rows):
        pd.DataFrame(rows, columns=columns.split()).to_csv(f"{name}.csv", index=False)

    links = [(a, b) for a in "pqr" for b in anchors] + [("mirrored", "A"), ("mirrored", "B")]
    rows = [(a, b, measured(nodes[a], b) + 3 * (a + b == "pA")) for a, b in links]
    write("ranges", "a b range", [*rows, ("p", "q", -4500)])
    write("anchors", "id x y", [(name, *at) for name, at in anchors.items()])
    write("truth", "id x y", [(name, *at) for name, at in nodes.items()])
    degrees = [(it, 50 + y / 111_229, 8 + x / 71_696, x * y / 20) for it, (x, y) in anchors.items()]
    write("earth", "id lat lon alt", degrees)
    path = [(time, "p", 2 + 0.2 * time, 3.0) for time in range(20)]
    write("path", "time id x y", path)
    write(
        "log", "time a b range", [(t, a, b, measured(at, b)) for t, a, *at in path for b in anchors]
    )


def keys(value, path=""):
    """The path of each key in a JSON value."""
    if isinstance(value, list):
        return {key for each in value for key in keys(each, f"{path}[]")}
    if isinstance(value, dict):
        return {it for key in value for it in (f"{path}.{key}", *keys(value[key], f"{path}.{key}"))}
    return set()


def outputs(run):
    """The keys that one of `RUNS` prints, and the columns or keys of the files that it writes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_inputs()
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                main([*RUNS[run].split(), "--json"])
            except SystemExit as ended:
                assert ended.code == 0
        found = {"--json": sorted(keys(json.loads(printed.getvalue())))}
        for path in sorted(Path().glob("out*")):
            is_table = path.suffix == ".csv"
            found[path.name] = (
                list(pd.read_csv(path)) if is_table else sorted(keys(json.loads(path.read_text())))
            )
        return found


if __name__ == "__main__":
    surface = {
        "names": names(),
        "commands": commands(),
        "outputs": {it: outputs(it) for it in RUNS},
    }
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(it)}" for name, it in entries.items())
        for part, entries in surface.items()
    )
    print("{\n" + "\n},\n".join(parts) + "\n}\n}")
