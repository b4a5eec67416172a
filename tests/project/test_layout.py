"""Imports point down the layers, through doors and never in a circle. Scripts use public names."""

import ast
import functools
import graphlib
import importlib.util
import re
import types

import pytest
from support import ROOT

import prsmoother_jax as prs

PACKAGE = ROOT / "src" / "prsmoother_jax"
SCRIPTS = ("experiments", "benchmarks", "examples", "configs")
# These only gather public names, so no room may import them.
FRONTS = ["__init__", "__main__", "noise", "priors", "tools"]
LAYERS = ["cli", "drivers", "storage", "diagnostics", "amortized", "infer", "baselines", "results"]
LAYERS += ["records", "systems", "model", "fields", "kernels", "execution", "errors", "moved"]
# The starter is a user's config, which the command only copies.
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.name != "starter.py"
}


def used_names(source, package=""):
    """Each dotted name below the package that `source` imports, or reaches through an import."""
    nodes, bound, used = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                first = alias.name.partition(".")[0]
                bound[alias.asname or first] = alias.name if alias.asname else first
                used.add(alias.name)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                bound[alias.asname or alias.name] = f"{module}.{alias.name}"
                used.add(f"{module}.{alias.name}")
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            used |= {word.value for word in node.args if isinstance(word, ast.Constant)}
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if first in bound and re.fullmatch(r"[\w.]+", rest):
                used.add(f"{bound[first]}.{rest}")
    return {name.partition(".")[2] for name in used if name.startswith("prsmoother_jax.")}


def upward(source, room):
    allowed = [*LAYERS[LAYERS.index(room) :], "__version__"]
    names = used_names(source, f"prsmoother_jax.{room}")
    return sorted(name for name in names if name.partition(".")[0] not in allowed)


def is_public(name):
    place = prs
    for part in name.split("."):
        if isinstance(place, types.ModuleType):
            if part not in [*place.__all__, "__version__"]:
                return False
        elif part.startswith("_"):
            return False
        place = getattr(place, part, None)
    return True


def internal(source, package=""):
    return sorted(name for name in used_names(source, package) if not is_public(name))


def test_every_room_is_listed():
    rooms = {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")}
    assert {room.removesuffix(".py") for room in rooms} == {*FRONTS, *LAYERS}


def in_room(room):
    return {name: source for name, source in MODULES.items() if name.partition(".")[0] == room}


def imported_modules(source):
    """The package's modules that `source` imports, inside functions and for types too."""
    found = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("prsmoother_jax."):
            module = node.module.partition(".")[2]
            found |= {module, *(f"{module}.{alias.name}" for alias in node.names)}
    return found & {*MODULES}


@pytest.mark.parametrize("room", LAYERS)
def test_imports_point_down_the_layers(room):
    found = {name: upward(source, room) for name, source in in_room(room).items()}
    assert {name: imports for name, imports in found.items() if imports} == {}


@pytest.mark.parametrize("room", LAYERS)
def test_other_folders_are_entered_by_their_doors(room):
    entered = {
        f"{name} imports {node.module}"
        for name, source in in_room(room).items()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.ImportFrom)
        and re.match(rf"prsmoother_jax\.(?!{room}\.)\w+\.", node.module)
    }
    assert entered == set()


@pytest.mark.parametrize("room", [room for room in LAYERS if (PACKAGE / room).is_dir()])
def test_a_door_lists_just_what_is_used(room):
    door = ast.parse((PACKAGE / room / "__init__.pyi").read_text("utf-8"))
    listed = {alias.name for node in door.body for alias in node.names}
    outside = [source for name, source in MODULES.items() if name not in in_room(room)]
    names = set()
    for source in [*outside, (PACKAGE / "__init__.pyi").read_text("utf-8")]:
        names |= {name.split(".")[1] for name in used_by(source) if name.startswith(f"{room}.")}
    public = getattr(importlib.import_module(f"prsmoother_jax.{room}"), "__all__", [])
    assert listed == {*names, *public} - {"main"}


@pytest.mark.parametrize("room", ["", *(room for room in LAYERS if (PACKAGE / room).is_dir())])
def test_no_module_hides_a_name_of_its_door(room):
    """Once such a module is imported, the door gives it in place of the name."""
    door = ast.parse((PACKAGE / room / "__init__.pyi").read_text("utf-8"))
    named = [node for node in door.body if getattr(node, "module", None)]
    listed = {alias.name for node in named for alias in node.names}
    assert listed & {path.stem for path in (PACKAGE / room).iterdir()} == set()


@functools.cache
def used_by(source):
    return used_names(source, "prsmoother_jax")


def test_no_imports_go_round_in_a_circle():
    graph = {name: imported_modules(source) for name, source in MODULES.items()}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(MODULES)


def test_no_subfolders_import_each_other():
    def subfolder(module):
        return ".".join(module.split(".")[:2]) if module.count(".") > 1 else None

    graph = {}
    for name, source in MODULES.items():
        if own := subfolder(name):
            graph.setdefault(own, set()).update(map(subfolder, imported_modules(source)))
            graph[own] -= {own, None}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph)


def test_scripts_use_public_names_only():
    paths = [path for folder in SCRIPTS for path in (ROOT / folder).rglob("*.py")]
    found = {
        str(path.relative_to(ROOT)): internal(path.read_text("utf-8"), path.parent.name)
        for path in [*paths, PACKAGE / "cli" / "starter.py"]
    }
    assert {name: names for name, names in found.items() if names} == {}


def test_every_public_name_is_documented():
    manual, names = (ROOT / "docs" / "api.md").read_text("utf-8"), []
    for name in prs.__all__:
        inner = getattr(getattr(prs, name), "__all__", None)
        names += [f"{name}.{each}" for each in inner] if inner else [name]
    assert [name for name in names if not re.search(rf"`(prs\.)?{name}[`(]", manual)] == []


@pytest.mark.parametrize(
    "source",
    [
        "from prsmoother_jax.drivers.fitting import set_up",
        "import prsmoother_jax.drivers.fitting",
        "import prsmoother_jax.drivers.fitting as fitting",
        "from prsmoother_jax import drivers",
        "from prsmoother_jax import *",
        "from prsmoother_jax.baselines import kalman",
        "from prsmoother_jax import baselines as b; b.kalman.rts_smoother",
        "import prsmoother_jax as prs; prs.storage.runs.load",
        "def lazy():\n    from prsmoother_jax.cli import commands",
        "import importlib; importlib.import_module('prsmoother_jax.cli')",
        "from ..drivers import fitting",
        "from prsmoother_jax import attic",
    ],
)
def test_the_checks_see_every_form_of_import(source):
    assert upward(source, "kernels")
    assert internal(source, "prsmoother_jax.kernels")
