"""The code in the manual runs, and prints what its pages show."""

import difflib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

DOCS = Path(__file__).parent.parent / "docs"
pages = runpy.run_path(str(DOCS / "pages.py"))
PAGES, BLOCK = pages["PAGES"], pages["BLOCK"]


@pytest.fixture
def extras():
    for package in ("tensorly", "tlviz", "matplotlib", "h5py", "distributed", "pyttb", "sklearn"):
        pytest.importorskip(package)


def words(output):
    """Without what depends on the processor: last digits, and counts of starts."""
    output = re.sub(r"\d+ of \d+|\d+ hidden counts", "some", output)
    return re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.2g}", output).split()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_each_page_shows_its_real_output(page, tmp_path, extras, request):
    text = page.read_text("utf-8")
    if pages["PUBLIC_DATA"] in "".join(code for code, _ in BLOCK.findall(text)):
        request.getfixturevalue("data_folder") / pages["PUBLIC_DATA"]
    for (_, shown), printed in zip(BLOCK.findall(text), pages["run"](page, tmp_path), strict=True):
        # The rows of a table beyond the right rank differ from one processor to the next.
        likeness = difflib.SequenceMatcher(None, words(shown), words(printed)).ratio()
        assert likeness >= 0.9 and printed.count("Warning") == shown.count("Warning"), printed


@pytest.mark.parametrize("script", sorted(DOCS.glob("examples/*.py")), ids=lambda s: s.name)
def test_the_examples_run(script, tmp_path, extras):
    command = [sys.executable, "-W", "error::UserWarning:__main__", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "rel_error" in done.stdout, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
