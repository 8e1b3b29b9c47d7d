"""The examples check their own answers, and every snippet of the manual must run."""

import inspect
import re
import sys
import textwrap

import jax
import pytest

import jaxdpm as jd
from tests.helpers import ROOT
from tests.helpers.marks import quick_only

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


MODULES = [
    jd,
    jd.functions,
    jd.sets,
    jd.networks,
    jd.channels,
    jd.coupling,
    jd.examples,
    jd.plot,
    jd.extend,
]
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
    monkeypatch.syspath_prepend(script.parent)  # as Python does for a script
    jax.config.update("jax_enable_x64", False)
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # in the processes that it starts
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
    in_tables = re.findall(r"^\| `(\w+)` \| \S", text, re.M)
    assert sorted(in_tables) == sorted(name.split(".")[-1] for name in PUBLIC)
