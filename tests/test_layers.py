"""The package's layout: imports point down and never in a circle, and the core stands alone."""

import ast
import re
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = "bpiree_dist"
ROOT = Path(__file__).resolve().parents[1] / PACKAGE
LAYERS = (
    "__main__ > cli paper > __init__ > estimators > fitting > reports > methods > runtime > data"
    " > losses penalties model > core > errors"
)
DEPTH = {name: depth for depth, layer in enumerate(LAYERS.split(">")) for name in layer.split()}
LOOSE = {"__init__", "__main__", "errors"}
CYTHON_IMPORT = re.compile(
    r"^\s*(?:from\s+(?P<base>\S+)\s+)?c?import\s+(?P<names>\([^)]*\)|[^#\n]*)", re.MULTILINE
)


def imported_names(module, source):
    """Every dotted name that it imports, anywhere in the file."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*module.split(".")[: -node.level or 0], *filter(None, [node.module])]
            yield from (".".join([*base, alias.name]) for alias in node.names)


def breaches(sources):
    """`sources` maps names within the package, such as "data.convert" or "data.__init__", to their text."""
    graph = {module: set() for module in sources}
    for module, source in sources.items():
        layer = module.partition(".")[0]
        if layer not in (DEPTH if "." in module else LOOSE):
            yield f"{module} lies in no layer"
        for name in imported_names(f"{PACKAGE}.{module}", source):
            top, *parts = name.split(".")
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


def imports_beyond_the_core(module, source):
    """What a Cython file imports or cimports of the rest of the package."""
    for found in CYTHON_IMPORT.finditer(source):
        statement = f"from {found['base']} import" if found["base"] else "import"
        for name in imported_names(module, f"{statement} {found['names']}"):
            if name.partition(".")[0] == PACKAGE and name.split(".")[:2] != [PACKAGE, "core"]:
                yield f"{module} imports {name}"


def test_the_compiled_modules_import_nothing_beyond_the_core():
    paths = [*ROOT.rglob("*.pyx"), *ROOT.rglob("*.pxd")]
    assert paths and all(path.is_relative_to(ROOT / "core") for path in paths)
    for path in paths:
        module = ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)
        assert not list(imports_beyond_the_core(module, path.read_text("utf-8")))


@pytest.mark.parametrize(
    "source",
    [
        "from bpiree_dist.model.arrays import Floats",
        "cimport bpiree_dist.model.arrays",
        "def f():\n    import numpy, bpiree_dist.errors",
        "from bpiree_dist cimport (\n    core,\n    losses,\n)",
        "from ..errors import InputError",
    ],
)
def test_an_import_beyond_the_core_is_found(source):
    sound = "from libc.math cimport exp\nfrom bpiree_dist.core.term cimport Term\nfrom . cimport term\n"
    assert not list(imports_beyond_the_core("bpiree_dist.core.a", sound))
    assert len(list(imports_beyond_the_core("bpiree_dist.core.a", sound + source))) == 1


def test_the_package_keeps_its_layers():
    sources = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8")
        for path in ROOT.rglob("*.py")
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
    ],
)
def test_a_breach_is_found(module, source, words):
    sound = {"__init__": "", "data.b": "from bpiree_dist.data.c import C", "data.c": "import numpy"}
    assert not list(breaches(sound))
    assert words in "\n".join(breaches(sound | {module: source}))
