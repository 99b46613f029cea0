"""The interfaces of the releases at 1d28b00, 24f7d98 and 654b7e2, and the files that they wrote.

Later releases may add names, optional arguments, members and route text, and take nothing away.
"""

import inspect
import json
import pickle
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, dense, planted
from released.at_1d28b00.contents import MEMBERS, contents
from released.at_24f7d98 import contents as later
from released.at_654b7e2 import contents as third

import fastcp

RELEASED = Path(__file__).parent / "released"
SOLVERS = ["cp", "cp_als", "cp_gd", "cp_lbfgs", "cp_lm", "cp_ntf"]

# The release at 1d28b00.

FOLDER = RELEASED / "at_1d28b00"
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
# With None, cp chooses the ridge and when to stop. Explicit values keep their meaning.
LATER_DEFAULTS = {"cp": {"ridge": None, "tol": None}, "estimator.CP": {"tol": None}}


def unpickled(name, folder=FOLDER):
    if name.startswith("estimator"):
        pytest.importorskip("sklearn")
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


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
    assert_same_arguments(attrgetter(name)(fastcp), SIGNATURES[name], LATER_DEFAULTS.get(name, {}))


def assert_same_arguments(function, arguments, later_defaults):
    released = inspect.signature(eval(f"lambda {arguments}: None")).parameters
    present = inspect.signature(function).parameters
    for position, old in enumerate(released.values()):
        if old.kind is old.VAR_KEYWORD:
            takes_any = any(new.kind is old.kind for new in present.values())
            assert takes_any or OPTIONS.keys() <= present.keys()
            continue
        new = present[old.name]
        assert new.kind is old.kind, old.name
        defaults = old.default, later_defaults.get(old.name, old.default)
        assert repr(new.default) in map(repr, defaults), old.name
        if old.kind is not old.KEYWORD_ONLY:
            assert list(present).index(old.name) == position, old.name
    for new in present.values():
        if new.name not in released and new.kind is not new.VAR_KEYWORD:
            assert new.default is not new.empty, new.name


@pytest.mark.parametrize("name", [*SOLVERS, "select_rank", "split_half"])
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


# The release at 24f7d98.

SECOND = RELEASED / "at_24f7d98"
INTERFACE, HELD, ANSWERS = (
    json.loads((SECOND / f"{name}.json").read_text("utf-8"))
    for name in ("interface", "contents", "answers")
)


def opened(name):
    return unpickled(name, SECOND)


def named(*prefixes):
    return [name for name in HELD if name.startswith(prefixes)]


def public(name):
    if name.startswith("estimator"):
        pytest.importorskip("sklearn")
    return attrgetter(name)(fastcp)


@pytest.mark.parametrize("name", INTERFACE)
def test_24f7d98_names_and_arguments_remain(name):
    assert_still_public(name, INTERFACE[name], LATER_DEFAULTS.get(name, {}))


def assert_still_public(name, arguments, later_defaults):
    value = public(name)
    home, _, last = name.rpartition(".")
    if inspect.ismodule(owner := public(home) if home else fastcp):
        assert last in owner.__all__
    if arguments is not None:
        assert_same_arguments(value, arguments, later_defaults)
    elif inspect.isclass(owner):
        assert not inspect.isfunction(inspect.getattr_static(owner, last))


@pytest.mark.parametrize(
    "name", [*SOLVERS, "select_rank", "split_half", "cross_validate", "resample"]
)
def test_24f7d98_options_are_accepted(name):
    """A signature does not show what `**options` takes."""
    Y, factors = planted((6, 5, 4), 1, positive=True)
    options = OPTIONS | {"nonneg": name == "cp_ntf", "tol": 0, "max_iter": 3, "loss": "squared"}
    options |= {"constraints": None, "entry_weights": None}
    second = {"select_rank": [1], "cross_validate": [1], "resample": factors}.get(name, 1)
    if name == "resample":
        options = {key: options[key] for key in options.keys() - {"init", "n_starts", "callback"}}
    answer = getattr(fastcp, name)(Y, second, **options)
    assert set(re.findall(r'"n_iter": (\d+)', json.dumps(later.contents(answer)))) == {"3"}


@pytest.mark.parametrize("name", HELD)
def test_24f7d98_pickles_open_whole_and_pickle_again(name):
    value = opened(name)
    for copy in (value, pickle.loads(pickle.dumps(value))):
        assert_as_recorded(copy, name)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", [n for n in named("model", "result") if "functions" not in n])
def test_24f7d98_saved_models_open_whole_and_save_again(name, suffix, tmp_path):
    model = fastcp.load_model(SECOND / f"{name}.{suffix}")
    model.save(tmp_path / f"again.{suffix}")
    for copy in (model, fastcp.load_model(tmp_path / f"again.{suffix}")):
        assert_as_recorded(copy, name)
        assert not any(array.flags.writeable for array in (copy.weights, *copy.factors))


def assert_as_recorded(value, name):
    assert later.contents(value) == HELD[name]
    assert_same_answers(later.answers(value), ANSWERS.get(name, {}), name)


def assert_same_answers(answers, recorded, name):
    assert answers.keys() == recorded.keys()
    for key, numbers in recorded.items():
        np.testing.assert_allclose(
            answers[key], numbers, 1e-5 if "float32" in name else 1e-9, 1e-12, err_msg=key
        )


def test_24f7d98_has_an_object_of_every_class():
    classes = {name.rpartition(".")[2] for name in INTERFACE if inspect.isclass(public(name))}
    assert classes == {kind for held in HELD.values() for kind in held} - {"Step", "RankRow"}


def test_24f7d98_new_objects_have_the_members_of_the_old():
    """An old pickle would bring back a field that its class has since lost."""
    Y, _ = planted((4, 3, 5), 1, positive=True)
    options = {"tol": 0, "max_iter": 3}
    fit = fastcp.cp(Y, 1, **options)
    made = {
        "result_squared": fit,
        "cross_validation": fastcp.cross_validate(Y, [1], n_folds=2, **options),
        "preprocessing": fastcp.preprocess(Y, scale=2)[1],
        "resamples_jackknife": fastcp.resample(Y, fit, method="jackknife", **options),
        "estimator_fitted": public("estimator.CP")(1, **options).fit(Y),
    }
    for name, new in made.items():
        ((kind, members),) = HELD[name].items()
        assert later.contents(new)[kind].keys() == members.keys()
        assert type(new) is type(opened(name))
    for name in ("result_squared", "cross_validation", "preprocessing", "resamples_jackknife"):
        old = opened(name)
        for member in later.MEMBERS[later.kind_of(old)].split():
            assert type(getattr(made[name], member)) is type(getattr(old, member)), member


@pytest.mark.parametrize("name", [n for n in named("model", "result") if n != "result_custom"])
def test_24f7d98_models_give_their_own_samples_their_own_scores(name):
    model = opened(name)
    assert_close(model.to_tensor(), dense(model), 1e-6)
    # The expected values of the other losses need not be data that those losses allow.
    scores = model.project(dense(model), loss="squared")
    assert_close(scores, model.factors[0] * model.weights, 1e-4)


def test_24f7d98_lost_functions_are_asked_for():
    for fit in (opened("result_custom"), fastcp.load_model(SECOND / "result_custom.npz")):
        with pytest.raises(ValueError, match="were not saved"):
            fit.project(dense(fit))


@pytest.mark.parametrize("name", [n for n in named("constraint", "loss") if n != "constraint_base"])
def test_24f7d98_constraints_and_losses_act_like_new_ones(name):
    old = opened(name)
    new = type(old)(**old.arguments())
    assert old == new and hash(old) == hash(new) and repr(old) == repr(new)
    # A constraint's pickle holds its inner state, which must still be all that a solver needs.
    for member in (member for member in dir(new) if not member.startswith("_")):
        if not callable(getattr(new, member)):
            np.testing.assert_equal(getattr(old, member), getattr(new, member), member)


HOLDS = {
    "known": lambda A: np.isclose(np.array([1, 2, 3, 2, 1]) @ A, 19**0.5).any(),
    "monotone": lambda A: (np.diff(A, axis=0) >= -1e-12).all(),
    "monotone_falling": lambda A: (np.diff(A, axis=0) <= 1e-12).all(),
    "non_negative": lambda A: (A >= 0).all(),
    "orthogonal": lambda A: np.allclose(A.T @ A, np.eye(2)),
    "unimodal": lambda A: all(
        (np.diff(a[: a.argmax() + 1]) >= 0).all() and (np.diff(a[a.argmax() :]) <= 0).all()
        for a in A.T
    ),
}


@pytest.mark.parametrize("name", HOLDS)
def test_24f7d98_constraints_bind_a_fit(name):
    Y, _ = planted((4, 3, 5), 2)
    fit = fastcp.cp_als(Y, 2, constraints={2: opened(f"constraint_{name}")}, tol=0, max_iter=3)
    assert HOLDS[name](fit.factors[2])


def test_24f7d98_estimators_transform_and_fit():
    fitted, unfitted = opened("estimator_fitted"), opened("estimator_unfitted")
    model = fitted.model_
    assert_close(fitted.transform(dense(model)), model.factors[0] * model.weights, 1e-4)
    assert fitted.get_feature_names_out().tolist() == ["cp0", "cp1"]
    assert unfitted.fit_transform(dense(model)).shape == (4, 1)
    assert unfitted.model_.loss == fastcp.losses.Huber(2.0)


def test_24f7d98_preprocessing_still_knows_its_labels():
    xarray = pytest.importorskip("xarray")
    step, Y = opened("preprocessing_labelled"), planted((4, 3, 5), 1)[0]
    turned = xarray.DataArray(Y, dims=("sample", "λ", "time")).transpose()
    assert_close(step.apply(turned).transpose("sample", "λ", "time").to_numpy(), step.apply(Y))


def test_24f7d98_pickles_print():
    for report in map(opened, ("report", "report_poisson", *named("cross_validation"))):
        assert f"Rank {report.best}" in repr(report)
        assert f"Rank {report.best}" in report._repr_html_()
    for fit in map(opened, named("result")):
        assert f"{fit.rel_error:.6g}" in repr(fit)
    for name in named("resamples", "sparse", "preprocessing", "estimator", "warning"):
        assert repr(opened(name)).startswith(*HELD[name])
    plan = opened("plan")
    assert all(step.action in repr(plan) for step in plan.steps)


# The release at 654b7e2.

THIRD = RELEASED / "at_654b7e2"
THIRD_INTERFACE, THIRD_HELD, THIRD_ANSWERS = (
    json.loads((THIRD / f"{name}.json").read_text("utf-8"))
    for name in ("interface", "contents", "answers")
)
THIRD_SAVED = [name for name in THIRD_HELD if name.startswith(("model", "result", "parafac2"))]


def assert_as_654b7e2_recorded(value, name):
    pytest.importorskip("pandas")
    assert third.contents(value) == THIRD_HELD[name]
    assert_same_answers(third.answers(value), THIRD_ANSWERS.get(name, {}), name)


@pytest.mark.parametrize("name", THIRD_INTERFACE)
def test_654b7e2_names_and_arguments_remain(name):
    assert_still_public(name, THIRD_INTERFACE[name], {})


@pytest.mark.parametrize("name", THIRD_HELD)
def test_654b7e2_pickles_open_whole_and_pickle_again(name):
    value = unpickled(name, THIRD)
    for copy in (value, pickle.loads(pickle.dumps(value))):
        assert_as_654b7e2_recorded(copy, name)


@pytest.mark.parametrize("suffix", ["npz", "mat"])
@pytest.mark.parametrize("name", THIRD_SAVED)
def test_654b7e2_saved_models_open_whole_and_save_again(name, suffix, tmp_path):
    model = fastcp.load_model(THIRD / f"{name}.{suffix}")
    model.save(tmp_path / f"again.{suffix}")
    for copy in (model, fastcp.load_model(tmp_path / f"again.{suffix}")):
        assert_as_654b7e2_recorded(copy, name)


def test_654b7e2_has_an_object_of_every_class():
    classes = {name.rpartition(".")[2] for name in THIRD_INTERFACE if inspect.isclass(public(name))}
    assert classes == {kind for held in THIRD_HELD.values() for kind in held} - {"summary"}


def test_654b7e2_options_are_accepted_and_new_objects_have_the_members_of_the_old():
    """An old pickle would bring back a field that its class has since lost."""
    Y, factors = planted((12, 3, 5), 1, positive=True)
    short = {"init": "auto", "rng": None, "tol": 0, "max_iter": 3, "n_starts": 1, "progress": None}
    options = OPTIONS | short | {"loss": "squared", "constraints": None, "entry_weights": None}
    made = {
        "result_fixed": fastcp.cp(Y, 1, **options),
        "cross_validation": fastcp.cross_validate(Y, [1], n_folds=2, **options),
        "match": fastcp.match_components(factors, factors),
        "outliers": fastcp.find_outliers(Y, 1, **options),
        "parafac2": fastcp.parafac2(Y, 1, **short),
        "preprocessing": fastcp.preprocess(Y, normalize=0)[1],
        "report": fastcp.select_rank(Y, [1], **options),
        "report_parafac2": fastcp.select_rank(Y, [1], model="parafac2", **short),
        "split_half_parafac2": fastcp.split_half(Y, 1, model="parafac2", **short),
    }
    for name, new in made.items():
        old = unpickled(name, THIRD)
        assert type(new) is type(old)
        assert third.contents(new).keys() == THIRD_HELD[name].keys()
        for member in third.MEMBERS[third.kind_of(old)].split():
            assert type(getattr(new, member)) is type(getattr(old, member)), (name, member)


def test_654b7e2_parafac2_scores_its_own_slices_and_serves_as_a_start():
    fit = fastcp.load_model(THIRD / "parafac2.npz")
    weights, (scores, profiles, columns) = fit
    slices = [(own * row * weights) @ columns.T for own, row in zip(profiles, scores, strict=True)]
    assert_close(fit.project(slices), scores * weights, 1e-3)
    assert fastcp.parafac2(slices, 2, init=fit, tol=0, max_iter=3).rel_error < 1e-4


def test_654b7e2_own_constraints_and_losses_serve_again():
    Y, _ = planted((4, 3, 5), 1, positive=True)
    constraints = fastcp.load_model(THIRD / "result_own_constraint.npz").constraints
    loss = fastcp.load_model(THIRD / "result_own_loss.npz").loss
    fit = fastcp.cp_als(Y, 1, constraints=constraints, tol=0, max_iter=3)
    assert fit.factors[2].any(axis=1).tolist() == [False, False, True, True, True]
    fit = fastcp.cp(Y, 1, loss=loss, tol=0, max_iter=3)
    assert_close(fit.predict(), np.exp(dense(fit)))


def test_654b7e2_preprocessing_takes_a_model_back_to_the_units_of_the_data():
    step = unpickled("preprocessing", THIRD)
    model = unpickled("model", THIRD)
    assert_close(dense(step.undo_model(model)), step.undo(dense(model)))


def test_654b7e2_reports_print_and_make_tables():
    pytest.importorskip("pandas")
    rows = {"cross_validation": 1, "match": 2, "outliers": 12, "report": 2, "report_parafac2": 1}
    for name, count in rows.items():
        report = unpickled(name, THIRD)
        assert "<table" in report._repr_html_()
        assert len(report.to_frame()) == count
    assert re.search(r"^ *7 +h ", repr(unpickled("outliers", THIRD)), re.M)
    for name in THIRD_SAVED:
        model = unpickled(name, THIRD)
        assert f"rank {model.rank}" in model.summary()


def test_the_architecture_lists_the_private_names_in_the_pickles():
    pytest.importorskip("sklearn")
    found = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("fastcp.") and "._" in f"{module}.{name}":
                found.add(f"{module}.{name}".removeprefix("fastcp."))
            return super().find_class(module, name)

    for path in RELEASED.glob("*/*.pickle"):
        with path.open("rb") as file:
            Recorder(file).load()
    page = (RELEASED.parents[1] / "docs/architecture.md").read_text("utf-8")
    assert found == set(re.findall(r"^\| `([\w.]+)` \|", page.partition("## Compat")[2], re.M))
