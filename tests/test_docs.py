"""The code in the manual runs, and prints what its pages show."""

import inspect
import re
import runpy
import subprocess
import sys
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import pytest

DOCS = Path(__file__).parent.parent / "docs"
pages = runpy.run_path(str(DOCS / "pages.py"))
PAGES, BLOCK = pages["PAGES"], pages["BLOCK"]
ROUNDED = r"-?\d+(?:\.\d*(?:e[-+]\d+)?%?|%)"
TOKEN = re.compile(rf"{ROUNDED}|\w+|\S")

# What depends on the processor or the kernel, by page. Of a match, only `kept` is compared.
VARYING = {
    "tutorial.md": [
        # Beyond the right rank, rounding decides which minimum a start finds, and so how many run.
        # How many starts run, and how many are let run until they agree, depends on the kernel.
        r"^(?P<kept> +[1-4] +[\d.]+ +[\d.]+% +([\d.]+|n/a)) +\d+ of \d+",
        r"^(?P<kept> +[56]) +[\d.]+ +[\d.]+% +(< )?[-\d.]+ +\d+ of \d+ +[\d.]+",
        r"(?P<kept>moving\.) \d+ of \d+",
    ],
    "rank.md": [
        r"^(?P<kept> +[12] +[\d.]+ +[\d.]+% +([\d.]+|n/a)) +\d+ of \d+",
        r"^(?P<kept> +[34]) +[\d.]+ +[\d.]+% +(< )?[-\d.]+ +\d+ of \d+",
    ],
    "validation.md": [r"^(?P<kept> +[45])( +[-\d.e]+){4}"],
}


@pytest.fixture
def extras():
    for package in ("tensorly", "tlviz", "matplotlib", "h5py", "distributed", "pyttb", "sklearn"):
        pytest.importorskip(package)


def differences(shown, printed, varying=()):
    """The pairs of words or numbers that disagree, but for what the `varying` patterns exempt."""
    for pattern in varying:
        shown, printed = (
            re.sub(pattern, r"\g<kept> …", text, flags=re.M) for text in (shown, printed)
        )
    pairs = zip_longest(TOKEN.findall(shown), TOKEN.findall(printed), fillvalue="")
    return [pair for pair in pairs if not agree(*pair)]


def agree(shown, printed):
    """A rounded number may be off by one in its last digit. A count or an index may not."""
    if not all(re.fullmatch(ROUNDED, token) for token in (shown, printed)):
        return shown == printed
    first, second = (Decimal(token.rstrip("%")) for token in (shown, printed))
    unit = Decimal(10) ** min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= unit and shown.endswith("%") == printed.endswith("%")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_each_page_shows_its_real_output(page, tmp_path, extras, request):
    text = page.read_text("utf-8")
    if pages["PUBLIC_DATA"] in "".join(code for code, _ in BLOCK.findall(text)):
        request.getfixturevalue("data_folder") / pages["PUBLIC_DATA"]
    for (_, shown), printed in zip(BLOCK.findall(text), pages["run"](page, tmp_path), strict=True):
        assert differences(shown, printed, VARYING.get(page.name, ())) == [], printed


def shown_on(name):
    return "".join(shown for _, shown in BLOCK.findall((DOCS / name).read_text("utf-8")))


@pytest.mark.parametrize("name", VARYING)
def test_every_exemption_is_in_use(name):
    assert [p for p in VARYING[name] if not re.search(p, shown_on(name), re.M)] == []


@pytest.mark.parametrize("name", VARYING)
def test_every_changed_figure_is_caught_but_the_exempt(name):
    shown = shown_on(name)
    exempt = [
        range(match.end("kept"), match.end())
        for pattern in VARYING[name]
        for match in re.finditer(pattern, shown, re.M)
    ]
    last_digits = [match.start() for match in re.finditer(r"\d(?!\.?\d)", shown)]
    assert len(last_digits) > 20
    for at in last_digits:
        changed = f"{shown[:at]}{(int(shown[at]) + 5) % 10}{shown[at + 1 :]}"
        caught = bool(differences(changed, shown, VARYING[name]))
        assert caught != any(at in span for span in exempt), changed


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("error 0.0300, 15%", "error  0.0299, 16%", True),
        ("[0.12 0.  ]", "[0.12 0.01]", True),
        ("error 0.0300", "error 0.0302", False),
        ("error 0.3", "error 0.34", False),
        ("error 0.3", "error -0.3", False),
        ("error 0.3", "error 0.3%", False),
        ("tol=1.0e-08", "tol=1.0e-09", False),
        ("Rank 4: best", "Rank 5: best", False),
        ("converged: True", "converged: False", False),
        ("0.3", "0.3\nDataWarning", False),
    ],
)
def test_only_spacing_and_last_digits_may_differ(shown, printed, same):
    assert (differences(shown, printed) == []) == same


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(DOCS.glob("examples/*.py")), ids=lambda s: s.name)
def test_the_examples_run(script, tmp_path, extras):
    command = [sys.executable, "-W", "error::UserWarning:__main__", script]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "rel_error" in done.stdout, done.stderr


def test_the_architecture_shows_the_pipeline_as_it_is():
    from fastcp._fit.pipeline import run_pipeline

    assert inspect.getsource(run_pipeline) in (DOCS / "architecture.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
