"""OpenFluor's text: what fastcp writes, and what other programs and spreadsheets make of it."""

import datetime
import re

import numpy as np
import pytest
from fluorescence import EMISSION, EXCITATION, fluorescence_model

import fastcp

MODEL = fluorescence_model()
KEYS = """name creator email doi reference unit toolbox date fluorometer nSample constraints
validation methods preprocess sources ecozones description""".split()  # noqa: SIM905

ROWS = [
    ["Ex", "250", "1.0", "0.25"],
    ["Ex", "255", "0.5", "1.0"],
    ["Em", "300.5", "0.0", "1.5e-05"],
    ["Em", "302.5", "1.0", "0.75"],
    ["Em", "304.5", "-0.125", "1.0"],
]
HEAD = [["#"], ["# Fluorescence Model"], ["name", "Søen, 25 °C"], ["nSample", "12"], ["#"]]


def text_of(lines, separator="\t", end="\n"):
    return "".join(separator.join(line) + end for line in lines)


def with_cells(change, rows=ROWS):
    return [list(map(change, row)) for row in rows]


def loaded(tmp_path, content):
    (path := tmp_path / "model.txt").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return fastcp.load_model(path)


PLAIN = text_of(HEAD + ROWS)
COMMAS = with_cells(lambda cell: cell.replace(".", ","))
FORMS = {
    "plain": PLAIN,
    "keys without values, as from staRdom": text_of([[key] for key in KEYS] + ROWS),
    "a tab at each end, as from drEEM": text_of(HEAD + ROWS, end="\t\n").rstrip("\n"),
    "scores, as from eempy": PLAIN + "# \nScore\t2020-01-01 10:00\t3.5\t4.5\n# end #",
    "capitals": PLAIN.upper(),
    "no header": text_of(ROWS),
    "headings": text_of([*HEAD, ["Ex", "wavelength", "1", "2"], *ROWS]),
    "a header that holds a row": text_of([["description", "Ex", "1", "2", "3"], *ROWS]),
    "CRLF": text_of(HEAD + ROWS, end="\r\n") + "\x1a",
    "CR": text_of(HEAD + ROWS, end="\r"),
    "blank lines": text_of(HEAD + ROWS, end="\n\t\t\n\n"),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "spaces": text_of(HEAD + ROWS, "   "),
    "CSV": text_of(HEAD + ROWS, ",", ",,\n"),
    "decimal commas": text_of(HEAD + COMMAS),
    "decimal commas and spaces": text_of(HEAD + COMMAS, " "),
    "decimal commas and semicolons": text_of(HEAD + COMMAS, ";"),
    "quoted decimal commas": text_of(with_cells('"{}"'.format, HEAD + COMMAS), ","),
    "minus signs": PLAIN.replace("-", "−"),
    "falling, with emission first": text_of(HEAD + ROWS[::-1]),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_model(tmp_path, form):
    model = loaded(tmp_path, FORMS[form])
    assert model.dims == ("sample", "emission", "excitation")
    assert model.coords["emission"].tolist() == [300.5, 302.5, 304.5]
    assert model.coords["excitation"].tolist() == [250, 255]
    emission = [[0, 1.5e-5], [1, 0.75], [-0.125, 1]]
    assert model == fastcp.CPModel([1, 1], [[[1, 1]], emission, [[1, 0.25], [0.5, 1]]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text_of(HEAD), "no rows that begin with Ex"),
        (text_of(HEAD + ROWS[:2]), "no rows that begin with Em"),
        (PLAIN.replace("\t0.75", ""), r"line 9.* has 1 loading\(s\), where line 6 has 2"),
        (PLAIN.replace("0.75", "NA"), "line 9.*'NA', which is not a finite number"),
        (PLAIN.replace("0.75", "1e999"), "line 9.*not a finite number"),
        (PLAIN.replace("302.5", "300.5"), "line 9.*repeats the wavelength of line 8"),
        (PLAIN.replace("Ex\t250", "Ez\t250"), "line 6.*should be Ex or Em"),
        (PLAIN.replace("Ex\t250", "Ex\tNA"), "line 6.*should be Ex or Em, a wavelength"),
        (PLAIN + PLAIN, "line 13.*should be Ex or Em"),
        (PLAIN.replace("Ex\t250", "#\0\0\0\0"), "line 6 holds binary data"),
        ("Ex,250,0,25\nEm,300,0,75\n", "line 1.*cannot be told apart"),
        ("Ex 250\nEm 300\n", "line 1.*has no loadings"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path, content)


def test_load_tensor_points_to_load_model(tmp_path):
    MODEL.to_openfluor(tmp_path / "model.txt")
    with pytest.raises(ValueError, match="use load_model"):
        fastcp.load_tensor(tmp_path / "model.txt")


def test_the_file_is_what_the_format_asks_for(tmp_path):
    scores, emission, excitation = MODEL.factors
    turned = fastcp.CPModel(
        None,
        [-7 * excitation[::-1], -scores, emission],
        dims=["Excitation", "sample", "nm"],
        coords={"Excitation": EXCITATION[::-1], "nm": [f"{x:g}" for x in EMISSION]},
    )
    turned.to_openfluor(tmp_path / "model.txt", emission="nm", sources=["lake", "river"])
    lines = (tmp_path / "model.txt").read_text("utf-8").splitlines()
    cells = [line.split("\t") for line in lines if not line.startswith("#")]
    header = dict(cells[: len(KEYS)])
    assert list(header) == KEYS
    assert header["nSample"] == "8" and header["sources"] == "lake, river"
    assert header["toolbox"] == f"fastcp {fastcp.__version__}"
    assert abs(datetime.date.fromisoformat(header["date"]) - datetime.date.today()).days <= 1
    rows = cells[len(KEYS) :]
    assert [row[0] for row in rows] == ["Ex"] * len(EXCITATION) + ["Em"] * len(EMISSION)
    assert rows[0][1] == "240"
    expected = np.block(
        [
            [EXCITATION[:, None], excitation / excitation.max(axis=0)],
            [EMISSION[:, None], emission / emission.max(axis=0)],
        ]
    )
    np.testing.assert_allclose(np.array([row[1:] for row in rows], float), expected, atol=1e-8)


def test_a_model_comes_back_and_scores_its_samples(tmp_path):
    MODEL.to_openfluor(tmp_path / "model.txt")
    again = fastcp.load_model(tmp_path / "model.txt")
    assert fastcp.factor_match_score(MODEL, again) > 0.999999
    scores, emission, excitation = MODEL.factors
    heights = scores * emission.max(axis=0) * excitation.max(axis=0)
    np.testing.assert_allclose(again.project(MODEL.to_tensor(), scale="max"), heights, rtol=1e-6)


def test_text_stays_on_its_line(tmp_path):
    text = "a\nEm\t999\t1\t1\t1\r# b\u2028c\x85d\0e é"
    MODEL.to_openfluor(path := tmp_path / "model.txt", name=text, description=text)
    lines = path.read_text("utf-8").splitlines()
    assert "name\ta Em 999 1 1 1 # b c d e é" in lines
    assert len(lines) == 6 + len(KEYS) + len(EXCITATION) + len(EMISSION)
    assert fastcp.load_model(path).shape == (1, len(EMISSION), len(EXCITATION))


def test_the_checksum_is_of_the_values_and_can_be_deleted(tmp_path):
    MODEL.to_openfluor(path := tmp_path / "own.txt")
    lines = [line.split("\t") for line in path.read_text("utf-8").splitlines()]
    as_spreadsheet = [
        [re.sub(r"^\d\.\d+$", lambda x: f"{float(x[0]):G}".replace(".", ","), c) for c in line]
        for line in lines
    ]
    with pytest.raises(ValueError, match="rounded them on purpose, delete line 3"):
        loaded(tmp_path, text_of(as_spreadsheet))
    del as_spreadsheet[2]
    assert fastcp.factor_match_score(MODEL, loaded(tmp_path, text_of(as_spreadsheet))) > 0.9999
    respelt = with_cells(lambda cell: cell.replace(".", ","), lines[:23] + lines[:22:-1])
    assert loaded(tmp_path, text_of(respelt, ";")) == fastcp.load_model(path)


def relabelled(**coords):
    return fastcp.CPModel(MODEL, dims=MODEL.dims, coords=MODEL.coords | coords)


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        (fastcp.CPModel(MODEL.factors), {}, ValueError, "has no labels"),
        (MODEL, {"emission": "em"}, ValueError, "emission must be a mode"),
        (MODEL, {"emission": 2}, ValueError, "must be two modes"),
        (MODEL, {"emission": 0}, ValueError, "'sample' must be wavelengths"),
        (MODEL, {"author": "x"}, TypeError, "no 'author', only name, creator"),
        (relabelled(emission=EMISSION // 10), {}, ValueError, "30 occurs twice"),
    ],
)
def test_what_cannot_be_written_leaves_the_old_file(tmp_path, model, options, error, message):
    (path := tmp_path / "model.txt").write_text("old")
    with pytest.raises(error, match=message):
        model.to_openfluor(path, **options)
    assert path.read_text() == "old"


def test_what_the_database_would_change_is_warned_of(tmp_path):
    scores, emission, excitation = MODEL.factors
    factors = [scores, emission - [0, 0.2, 0], excitation]
    model = fastcp.CPModel(None, factors, dims=MODEL.dims, coords=MODEL.coords)
    with pytest.warns(fastcp.DataWarning, match="component 1 has large negative .* 'emission'"):
        model.to_openfluor(tmp_path / "model.txt")
    assert fastcp.factor_match_score(model, fastcp.load_model(tmp_path / "model.txt")) > 0.999999
    with pytest.warns(UserWarning, match="at most 256"):
        MODEL.to_openfluor(tmp_path / "model.txt", description="x" * 257)
