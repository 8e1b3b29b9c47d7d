"""The examples check their own answers, and every snippet of the manual must run."""

import re
import sys
from pathlib import Path

import jax
import pytest

import jaxdpm as jd
from tests.marks import quick_only

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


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
    quick_only(filter(snippets, PAGES), "README.md", "sweeps.md", "method.md"),
    ids=lambda path: path.name,
)
def test_snippets(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    exec(compile("\n".join(snippets(page)), str(page), "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    modules = [jd, jd.functions, jd.sets, jd.networks, jd.channels, jd.examples, jd.plot, jd.extend]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", text)
    ] == []


def test_imports_point_one_way():
    layers = [
        {"_version", "_model", "functions", "sets", "networks", "channels", "examples"},
        {"_methods"},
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
