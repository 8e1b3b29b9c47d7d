"""The examples check their own answers, and every snippet of the manual must run."""

import ast
import graphlib
import inspect
import re
import sys
import textwrap
from pathlib import Path

import jax
import pytest

import jaxdpm as jd
from tests.helpers.marks import quick_only

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


MODULES = [jd, jd.functions, jd.sets, jd.networks, jd.channels, jd.examples, jd.plot, jd.extend]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name)) and name != "__version__"
}


def code_in(text):
    return "\n".join(
        map(textwrap.dedent, re.findall(r"^ *```python\n(.*?)^ *```", text, re.S | re.M))
    )


def snippets(page):
    return code_in(page.read_text(encoding="utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "picture.png")])
    jax.config.update("jax_enable_x64", False)
    text = script.read_text(encoding="utf-8")
    if script.name == "own_method.py":  # whole, it takes minutes
        text = text.replace("range(10)", "range(2)").replace(", 12)", ", 2)")
    exec(compile(text, str(script), "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out
    assert (tmp_path / "picture.png").exists() == ("PICTURE" in script.read_text())


@pytest.mark.parametrize(
    "page",
    quick_only(filter(snippets, PAGES), "README.md"),
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    exec(compile(snippets(page), str(page), "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if code_in(PUBLIC[name].__doc__)])
def test_the_example_in_a_docstring(name):
    jax.config.update("jax_enable_x64", False)
    exec(snippets(ROOT / "docs/api.md") + code_in(PUBLIC[name].__doc__), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_files_that_the_manual_names_exist():
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for name in re.findall(r"`((?:examples|configs|tests|bench|jaxdpm)/[\w/.]*)`", text):
            assert (ROOT / name).exists(), (page.name, name)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: (\S+)", text, re.M)) == sorted(PUBLIC)


def test_imports_point_one_way():
    layers = [
        {"_version", "_model", "functions", "sets", "networks", "channels", "examples"},
        {"_backend", "_methods"},
        {"_solver"},
        {"_drivers"},
        {"_app", "plot", "extend", "__init__", "__main__"},
    ]
    level = {name: height for height, names in enumerate(layers) for name in names}
    for path in (ROOT / "jaxdpm").rglob("*.py"):
        own = path.relative_to(ROOT / "jaxdpm").parts[0].removesuffix(".py")
        text = path.read_text(encoding="utf-8")
        assert level[own] == 4 or not re.search(r"^(import|from) jaxdpm\s", text, re.M), path.name
        for name in re.findall(r"from jaxdpm\.(\w+)", text):
            assert level[name] <= level[own], (path.name, name)


def test_no_modules_import_one_another():
    """A cycle fails only when its modules load in one order, which the suite may never take."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "jaxdpm").rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                module = f"{node.module}.{alias.name}"
                graph[name].add(module if module in paths else node.module)
    assert graph["jaxdpm._solver.solve"] >= {"jaxdpm._solver.request"}
    graphlib.TopologicalSorter(graph).prepare()
