"""The rooms of the package, as docs/architecture.md draws them."""

import ast
import graphlib
import re

from tests.helpers import ROOT

# A room imports from those before it alone.
ROOMS = [
    {"_version", "_jax"},
    {"_numerics"},
    {"_backend"},
    {"_processes"},
    {"_terms"},
    {"_network"},
    {"_problem"},
    {"functions", "sets", "networks", "channels", "coupling"},
    {"_termination"},
    {"_optimality"},
    {"_methods"},
    {"_solver"},
    {"_drivers", "_cvxpy"},
    {"_plots", "examples", "extend", "plot"},
    {"", "_app", "__main__"},
]
PATHS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "jaxdpm").rglob("*.py")
}


def imports(name):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(PATHS[name].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{name} has a relative import"
            for alias in node.names:
                yield whole if (whole := f"{node.module}.{alias.name}") in PATHS else node.module


GRAPH = {name: set(imports(name)) & set(PATHS) for name in PATHS}


def test_imports_point_one_way():
    heights = {room: height for height, rooms in enumerate(ROOMS) for room in rooms}

    def height(module):
        return heights[[*module.split("."), ""][1]]

    assert "jaxdpm._backend.cpu.runtime" in GRAPH["jaxdpm._backend.call"]  # a deferred one
    assert not [(a, b) for a in GRAPH for b in GRAPH[a] if height(b) > height(a)]


def test_no_modules_import_one_another():
    graphlib.TopologicalSorter(GRAPH).prepare()


def test_the_loop_and_the_drivers_name_no_method_but_the_default_and_the_reference():
    named = {
        (name, module)
        for name, modules in GRAPH.items()
        for module in modules
        if name.startswith(("jaxdpm._solver", "jaxdpm._drivers"))
        and module.startswith(
            tuple(
                f"jaxdpm._methods.{x}" for x in ("adaptive", "centralized", "penalty", "baselines")
            )
        )
    }
    assert named == {
        ("jaxdpm._solver.solve", "jaxdpm._methods.adaptive.method"),
        ("jaxdpm._drivers.references", "jaxdpm._methods.centralized.method"),
    }


def test_no_folder_is_crowded():
    for folder in (path for top in ("jaxdpm", "tests") for path in (ROOT / top).glob("**/")):
        assert len(list(folder.glob("*.py"))) <= 16, folder


def test_no_test_module_imports_another():
    for path in (ROOT / "tests").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            assert not re.match(r"tests\..*test_", getattr(node, "module", None) or ""), path
