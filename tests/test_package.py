"""The public names, the layers, and the code in the docs."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from reference import run_python

import fastcp

ROOT, PACKAGE = Path(__file__).parent.parent, Path(fastcp.__file__).parent
# A module may import from its own layer and from those after it.
LAYERS = [
    "__init__",
    "plot",
    "_analysis",
    "_files",
    "_solvers",
    "_model",
    "_gradients",
    "_core",
    "_storage",
    "_kernels",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_import_loads_nothing_but_numpy():
    code = """
        import sys, numpy
        before = set(sys.modules)
        from fastcp import *
        loaded = {name.partition(".")[0] for name in set(sys.modules) - before}
        print(loaded - sys.stdlib_module_names - {"numpy"})
    """
    assert run_python(code) == "{'fastcp'}"


def test_the_public_names_are_those_of_the_reference():
    listed = set(
        re.findall(
            r"^\| `([\w.]+)",
            (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")[1],
            re.M,
        )
    )
    assert listed == {*fastcp.__all__, *(f"plot.{name}" for name in fastcp.plot.__all__)} - {"plot"}
    assert {name for name in dir(fastcp) if not name.startswith("_")} == set(fastcp.__all__)


@pytest.mark.parametrize("file", sorted(PACKAGE.rglob("*.py")), ids=lambda file: file.name)
def test_imports_point_one_way(file):
    def depth(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    parts = file.relative_to(PACKAGE).with_suffix("").parts
    imports = [
        n for n in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
    ]
    targets = [
        (node.module or node.names[0].name).split(".")[0]
        for node in imports
        if node.level == len(parts)
    ]
    assert [target for target in targets if depth(target) < depth(parts[0])] == []


def run_script(script, folder):
    for package in ("tensorly", "matplotlib", "h5py", "distributed", "xarray", "pyttb"):
        pytest.importorskip(package)
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning:__main__", script],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_in_the_docs_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S)
    (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
    run_script("page.py", tmp_path)


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda s: s.name
)
def test_the_examples_run(script, tmp_path):
    assert "rel_error" in run_script(script, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
