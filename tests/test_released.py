"""The interface of release 0.1.0 (commit 1d28b00), and the files that it wrote.

Later releases may add names, optional arguments, members and route text, and take nothing away.
"""

import inspect
import json
import pickle
from operator import attrgetter
from pathlib import Path

import pytest
from reference import assert_close, dense, planted
from released.contents import MEMBERS, contents

import fastcp

FOLDER = Path(__file__).parent / "released"
CONTENTS = json.loads((FOLDER / "contents.json").read_text("utf-8"))
MODELS = [name for name in CONTENTS if name.startswith(("model", "result"))]

OPTIONS = {
    "init": "auto", "rng": None, "tol": 1e-8, "max_iter": 1000, "mask": None, "nonneg": False,
    "fixed_modes": (), "ridge": 0.0, "n_starts": 1, "callback": None, "progress": None,
}  # fmt: skip


def solver(**defaults):
    keywords = ", ".join(f"{name}={value!r}" for name, value in (OPTIONS | defaults).items())
    return f"Y, rank, *, {keywords}"


SIGNATURES = {
    "cp": solver(n_starts=None),
    "cp_als": solver(accelerate=True, mode_order="natural"),
    "cp_gd": solver(),
    "cp_lbfgs": solver(),
    "cp_lm": solver(),
    "cp_ntf": solver(nonneg=True),
    "CPModel": "weights, factors=None, *, dims=None, coords=None",
    "CPModel.to_tensor": "self",
    "CPModel.project": "self, Y_new, mode=0, *, mask=None, nonneg=False",
    "CPModel.save": "self, path",
    "CPModel.to_pyttb": "self",
    "CPResult": "weights, factors, *, rel_error, n_iter, converged, stop_reason, history, "
    "solver='', route=(), n_starts=1, n_agreeing=1, dims=None, coords=None",
    "mttkrp_all": "Y, factors",
    "mttkrp": "Y, factors, mode",
    "mttkrp_sweep": "Y, factors, *, mode_order='natural'",
    "cp_gradient": "Y, factors, *, mask=None",
    "plan": "shape, rank",
    "use_kernel": "name",
    "use_workspace": "n_bytes",
    "select_rank": "Y, ranks, **options",
    "core_consistency": "Y, model, *, mask=None",
    "factor_match_score": "a, b, *, skip_mode=None, consider_weights=False",
    "split_half": "Y, rank, mode=0, **options",
    "explained_variance": "Y, model, *, mask=None",
    "slice_residuals": "Y, model, mode=0, *, mask=None",
    "leverage": "model, mode=0",
    "load_tensor": "path, name=None, *, mmap=False, index_base=None",
    "load_model": "path",
    "plot.components": "model, *, weights_in=None, names=None",
    "plot.convergence": "*fits, names=None",
    "plot.ranks": "report",
}
WARNINGS = ["ConvergenceWarning", "DataWarning", "DegeneracyWarning"]
# With None, cp chooses the ridge; an explicit 0.0 keeps its meaning.
LATER_DEFAULTS = {("cp", "ridge"): None}


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_every_name_is_exported():
    exported = {*fastcp.__all__, *(f"plot.{name}" for name in fastcp.plot.__all__)}
    released = {name for name in SIGNATURES if not name.startswith("CPModel.")}
    assert {*released, *WARNINGS, "plot"} <= exported
    assert isinstance(fastcp.__version__, str)


@pytest.mark.parametrize("name", WARNINGS)
def test_warnings_are_user_warnings(name):
    assert issubclass(getattr(fastcp, name), UserWarning)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_positions_kinds_and_defaults(name):
    released = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(attrgetter(name)(fastcp)).parameters
    for position, old in enumerate(released.values()):
        if old.kind is old.VAR_KEYWORD:
            takes_any = any(new.kind is old.kind for new in present.values())
            assert takes_any or OPTIONS.keys() <= present.keys()
            continue
        new = present[old.name]
        assert new.kind is old.kind, old.name
        defaults = old.default, LATER_DEFAULTS.get((name, old.name), old.default)
        assert repr(new.default) in map(repr, defaults), old.name
        if old.kind is not old.KEYWORD_ONLY:
            assert list(present).index(old.name) == position, old.name
    for new in present.values():
        if new.name not in released and new.kind is not new.VAR_KEYWORD:
            assert new.default is not new.empty, new.name


@pytest.mark.parametrize(
    "name", ["cp", "cp_als", "cp_gd", "cp_lbfgs", "cp_lm", "cp_ntf", "select_rank", "split_half"]
)
def test_every_option_is_accepted(name):
    Y, _ = planted((6, 5, 4), 1, positive=True)
    options = OPTIONS | {"nonneg": name == "cp_ntf", "tol": 0, "max_iter": 3}
    answer = getattr(fastcp, name)(Y, [1] if name == "select_rank" else 1, **options)
    fit = answer.fits[1] if hasattr(answer, "fits") else answer
    assert fit.n_iter == 3


@pytest.fixture(scope="module")
def returned():
    """An object of each kind from the present code."""
    Y, factors = planted((6, 5, 4), 2, positive=True)
    plan, report = fastcp.plan(Y.shape, 2), fastcp.select_rank(Y, [1, 2])
    return {
        "model": fastcp.CPModel(factors),
        "result": fastcp.cp(Y, 2),
        "plan": plan,
        "step": plan.steps[0],
        "report": report,
        "row": report.rows[0],
        "split_half": fastcp.split_half(Y, 1),
    }


@pytest.mark.parametrize("kind", MEMBERS)
def test_returned_objects_keep_their_members_and_their_types(returned, kind):
    plan, report = unpickled("plan"), unpickled("report")
    old = {
        "model": unpickled("model"),
        "result": unpickled("result_float32"),
        "plan": plan,
        "step": plan.steps[0],
        "report": report,
        "row": report.rows[0],
        "split_half": unpickled("split_half"),
    }[kind]
    new = returned[kind]
    assert isinstance(old, type(new))
    assert types_of(contents(new)[kind]) == types_of(contents(old)[kind])
    assert contents(pickle.loads(pickle.dumps(new))) == contents(new)


def types_of(members):
    containers = {"list", "tuple", "dtype", "result"}
    return {
        name: containers & value.keys() if isinstance(value, dict) else type(value)
        for name, value in members.items()
    }


def test_returned_objects_still_act_as_tuples_and_floats(returned):
    model, result, step, row = (returned[kind] for kind in ("model", "result", "step", "row"))
    assert isinstance(result, fastcp.CPModel)
    for pair in (model, result):
        assert isinstance(pair, tuple)
        assert contents(tuple(pair)) == contents((pair.weights, pair.factors))
    assert tuple(step) == attrgetter(*MEMBERS["step"].split())(step)
    assert tuple(row) == attrgetter(*MEMBERS["row"].split())(row)
    assert isinstance(returned["split_half"], float)
    assert returned["split_half"] == returned["split_half"].score


@pytest.mark.parametrize("suffix", ["npz", "mat", "pickle"])
@pytest.mark.parametrize("name", MODELS)
def test_released_models_open_whole_and_work(name, suffix, tmp_path):
    path = FOLDER / f"{name}.{suffix}"
    model = unpickled(name) if suffix == "pickle" else fastcp.load_model(path)
    assert type(model) is (fastcp.CPResult if name.startswith("result") else fastcp.CPModel)
    assert contents(model) == CONTENTS[name]
    assert not any(array.flags.writeable for array in (model.weights, *model.factors))
    assert_close(model.to_tensor(), dense(model), 1e-6)
    assert_close(model.project(dense(model)), model.factors[0] * model.weights, 1e-4)
    model.save(tmp_path / "again.npz")
    assert contents(fastcp.load_model(tmp_path / "again.npz")) == CONTENTS[name]


@pytest.mark.parametrize("name", CONTENTS)
def test_released_pickles_open_whole_and_pickle_again(name):
    value = unpickled(name)
    assert contents(value) == CONTENTS[name]
    assert contents(pickle.loads(pickle.dumps(value))) == CONTENTS[name]


def test_released_pickles_print():
    plan, report, fit = unpickled("plan"), unpickled("report"), unpickled("result_labelled")
    assert all(step.action in repr(plan) for step in plan.steps)
    assert f"Rank {report.best}" in repr(report)
    assert f"Rank {report.best}" in report._repr_html_()
    assert f"{fit.rel_error:.6g}" in repr(fit)
