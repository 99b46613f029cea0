"""Run the code of the manual's pages, and bring their output and figures up to date.

Usage: python docs/pages.py [PAGE.md ...]. The blocks of a page form one script. What a block prints
stands in the `text` block after it, and the figures of a page are those that its code saves.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```\n)?", re.S)
PUBLIC_DATA = "dorrit.mat"
_SEPARATOR = "\f"
_PRELUDE = """
import textwrap, warnings
def _show(message, category, *_):
    if issubclass(category, UserWarning) and category.__module__ == "fastcp":
        print(textwrap.fill(f"{category.__name__}: {message}", 88))
warnings.showwarning = _show
"""


def run(page, folder):
    """What each block prints, with fastcp's warnings."""
    blocks = [code for code, _ in BLOCK.findall(page.read_text("utf-8"))]
    script = _PRELUDE + "".join(f"{code}\nprint(end={_SEPARATOR!r})\n" for code in blocks)
    if PUBLIC_DATA in script:
        shutil.copy(Path(os.environ["FASTCP_DATA"], PUBLIC_DATA), folder)
    Path(folder, "page.py").write_text(script, "utf-8")
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONIOENCODING": "utf-8"}
    done = subprocess.run(
        [sys.executable, "page.py"],
        cwd=folder,
        env=environment,
        capture_output=True,
        encoding="utf-8",
    )
    if done.returncode:
        raise RuntimeError(f"{page.name} failed:\n{done.stderr}")
    return done.stdout.split(_SEPARATOR)[:-1]


def refresh(page):
    with tempfile.TemporaryDirectory() as folder:
        outputs, text = iter(run(page, folder)), page.read_text("utf-8")
        for figure in Path(folder).glob("*.png"):
            if f"figures/{figure.name}" in text:
                shutil.copy(figure, DOCS / "figures")

    def with_output(match):
        output = next(outputs)
        return f"```python\n{match[1]}```\n" + f"\n```text\n{output}```\n" * bool(output)

    page.write_text(BLOCK.sub(with_output, text), "utf-8")


if __name__ == "__main__":
    for page in list(map(Path, sys.argv[1:])) or PAGES:
        if BLOCK.search(page.read_text("utf-8")):
            refresh(page)
