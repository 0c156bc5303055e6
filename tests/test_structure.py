"""Imports run one way, and a leading underscore means private to its module."""

import ast
from collections import defaultdict
from pathlib import Path

import networkx as nx
import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("fgraph", "inference", "models", "workflows")
NAMED_TUPLE = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
BY_NAME = {"getattr", "hasattr", "setattr"}


def parsed(root):
    """Each module's syntax and package, by its installed name. A stub's lazy imports count too."""
    modules = {}
    for folder in FOLDERS:
        for path in sorted((root / folder).rglob("*.py")):
            parts = ["fgraph"] * (folder != "fgraph") + list(path.relative_to(root).parent.parts)
            package = ".".join(parts)
            files = [it for it in (path, path.with_suffix(".pyi")) if it.exists()]
            tree = ast.parse("\n".join(it.read_text(encoding="utf-8") for it in files))
            name = package if path.stem == "__init__" else f"{package}.{path.stem}"
            modules[name] = tree, package
    return modules


def imports(tree, package):
    """The dotted path and the local name of all that is imported, at any depth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((each.name, each.asname or each.name) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.rsplit(".", node.level - 1)[0] if node.level else None
            for each in node.names:
                path = ".".join(filter(None, (above, node.module, each.name)))
                yield path, each.asname or each.name


def circles(modules):
    """The shortest circle in each tangle of modules."""
    graph = nx.DiGraph()
    for name, module in modules.items():
        for path, _ in imports(*module):
            target = path if path in modules else path.rpartition(".")[0]
            if target in modules and target != name:
                graph.add_edge(name, target)
    found = []
    for tangle in nx.strongly_connected_components(graph):
        paths = [nx.shortest_path(graph, b, a) for a, b in graph.subgraph(tangle).edges]
        if paths:
            path = min(paths, key=lambda path: (len(path), path))
            found.append(" -> ".join([*path, path[0]]))
    return sorted(found)


def is_private(name):
    return name.startswith("_") and not name.endswith("_") and name not in NAMED_TUPLE


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case (
                ast.FunctionDef(name=name)
                | ast.ClassDef(name=name)
                | ast.arg(arg=name)
                | ast.Name(id=name, ctx=ast.Store())
                | ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=ast.Store())
            ):
                yield name


def used(tree):
    """Each attribute and keyword, with the plain name that it is read from, if there is one."""
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(value=owner, attr=name):
                yield getattr(owner, "id", None), name
            case ast.keyword(arg=str(name)):
                yield None, name
            case ast.Call(
                func=ast.Name(id=function), args=[_, ast.Constant(value=str(name)), *_]
            ) if function in BY_NAME:
                yield None, name


def private_reads(modules):
    """Names that no module of ours defines belong to a library, and pass."""
    homes = defaultdict(set)
    for name, (tree, _) in modules.items():
        for each in defined(tree):
            homes[each].add(name)
    found = set()
    for name, (tree, package) in modules.items():
        ours = {local: path for path, local in imports(tree, package) if path.startswith("fgraph.")}
        found |= {(name, it) for path in ours.values() for it in path.split(".") if is_private(it)}
        for owner, each in used(tree):
            is_foreign = ours.get(owner) in modules or (homes[each] and name not in homes[each])
            if is_private(each) and is_foreign:
                found.add((name, each))
    return [f"{name} uses {each}" for name, each in sorted(found)]


@pytest.fixture(scope="module")
def modules():
    return parsed(ROOT)


def test_no_modules_import_each_other_in_a_circle(modules):
    found = circles(modules)
    assert not found, "\n".join(found)


def test_no_module_uses_the_private_names_of_another(modules):
    found = private_reads(modules)
    assert not found, "\n".join(found)


def beside(source, folder):
    """A module `a` with this source, and a module `b` that imports it and has private names."""
    (folder / "models").mkdir()
    (folder / "models/a.py").write_text(source)
    (folder / "models/b.py").write_text("import fgraph.models.a\nclass B:\n    _fit: int\n_N = 1")
    return parsed(folder)


@pytest.mark.parametrize(
    "source",
    [
        "from fgraph.models import b",
        "from .b import B",
        "def f():\n    import fgraph.models.b",
        "if TYPE_CHECKING:\n    from fgraph.models.b import B",
    ],
)
def test_a_circle_is_found(source, tmp_path):
    assert circles(beside(source, tmp_path)) == [
        "fgraph.models.a -> fgraph.models.b -> fgraph.models.a"
    ]


@pytest.mark.parametrize(
    ("source", "count"),
    [
        ("from fgraph.models.b import _N", 1),
        ("from fgraph.models import b\n_N = b._N", 1),
        ("location._fit.links", 1),
        ("location._fit = 1", 1),
        ("B(_fit=1)", 1),
        ("getattr(location, '_fit')", 1),
        ("class A:\n    _fit: int\nA()._fit", 0),
        ("mode._replace(mean=0), os._exit(1), page._repr_html_()", 0),
    ],
)
def test_a_private_name_is_found(source, count, tmp_path):
    assert len(private_reads(beside(source, tmp_path))) == count
