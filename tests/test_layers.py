"""The package's layout: imports point down, never in a circle, and stay out of Numba's private parts."""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = "bpiree_dist"
LAYERS = (
    "__main__ > cli paper > __init__ > estimators > fitting > reports > methods > runtime > data"
    " > losses penalties model > core > errors"
)
DEPTH = {name: depth for depth, layer in enumerate(LAYERS.split(">")) for name in layer.split()}
LOOSE = {"__init__", "__main__", "errors"}
INNER_NUMBA = {"core", "cpython", "np", "misc", "parfors", "cext", "cloudpickle"}


def imported_names(module, source):
    """Every dotted name that it imports, anywhere in the file, or reaches through `numba.`."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*module.split(".")[: -node.level or 0], *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "numba":
            yield f"numba.{node.attr}"


def breaches(sources):
    """`sources` maps names within the package, such as "data.convert" or "data.__init__", to their text."""
    graph = {module: set() for module in sources}
    for module, source in sources.items():
        layer = module.partition(".")[0]
        if layer not in (DEPTH if "." in module else LOOSE):
            yield f"{module} lies in no layer"
        for name in imported_names(f"{PACKAGE}.{module}", source):
            top, *parts = name.split(".")
            if (
                top == "numba"
                and parts
                and (parts[0] in INNER_NUMBA or any(p[0] == "_" != p[1] for p in parts))
            ):
                yield f"{module} uses {name}, which is private to Numba"
            if top != PACKAGE or parts == ["__version__"]:
                continue
            homes = (
                ".".join(parts[:k] + end) for k in range(len(parts), -1, -1) for end in ([], ["__init__"])
            )
            target = next(home for home in homes if home in sources)
            graph[module].add(target)
            if DEPTH.get(layer, 0) > DEPTH.get(target.partition(".")[0], 0):
                yield f"{module} imports {target}, which lies above it"
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        yield f"a cycle: {' < '.join(error.args[1])}"


def test_the_package_keeps_its_layers():
    root = Path(__file__).resolve().parents[1] / PACKAGE
    sources = {
        ".".join(path.relative_to(root).with_suffix("").parts): path.read_text("utf-8")
        for path in root.rglob("*.py")
    }
    assert {module.partition(".")[0] for module in sources} == set(DEPTH)
    found = sorted(set(breaches(sources)))
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("module", "source", "words"),
    [
        ("model.a", "import bpiree_dist.data.b", "imports data.b, which lies above"),
        ("model.a", "def f():\n from bpiree_dist.data import b", "imports data.b, which lies above"),
        ("model.a", "if TYPE_CHECKING:\n from ..data.b import B", "imports data.b, which lies above"),
        ("model.a", "from bpiree_dist import solve", "imports __init__, which lies above"),
        ("data.c", "from . import b", "a cycle"),
        ("helpers", "", "lies in no layer"),
        ("kernels.a", "", "lies in no layer"),
        ("model.a", "from numba.core import cgutils", "private to Numba"),
        ("model.a", "import numba\nnumba._helperlib", "private to Numba"),
    ],
)
def test_a_breach_is_found(module, source, words):
    sound = {"__init__": "", "data.b": "from bpiree_dist.data.c import C", "data.c": "import numba.extending"}
    assert not list(breaches(sound))
    assert words in "\n".join(breaches(sound | {module: source}))
