"""Lists and dicts of every kind of matrix give what their stack gives. Other things are refused."""

import numpy as np
import pytest
from reference import assert_close, planted
from scipy.sparse import coo_matrix, csr_array, dok_array

import fastcp

pd = pytest.importorskip("pandas")

Y, TRUTH = planted((5, 7, 6), 2, positive=True)
MODEL = fastcp.CPModel(TRUTH)
ROWS = pd.Index(300 + 10.0 * np.arange(7), name="emission")
COLUMNS = pd.Index(250 + 5.0 * np.arange(6), name="excitation")
TABLES = {f"s{k}": pd.DataFrame(matrix, ROWS, COLUMNS) for k, matrix in enumerate(Y)}


def annotated(matrix):
    genes = pd.DataFrame({"length": np.arange(6)}, list("abcdef"))
    cells = pd.DataFrame({"kind": list("xyxyxyx")}, list(map(str, range(7))))
    return pytest.importorskip("anndata").AnnData(matrix, obs=cells, var=genes)


def arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


CONTAINERS = {
    "sparse": lambda: list(map(csr_array, Y)),
    "sparse and dense": lambda: [dok_array(Y[0]), Y[1], *map(coo_matrix, Y[2:])],
    "dict of tables": lambda: TABLES | {"s2": TABLES["s2"].iloc[:, ::-1]},
    "dict of sparse": lambda: dict(enumerate(map(csr_array, Y), 10)),
    "values of a dict": TABLES.values,
    "Arrow": lambda: list(map(arrow, TABLES.values())),
    "AnnData": lambda: [annotated(matrix)[:, :] for matrix in Y],
    "sparse AnnData": lambda: {
        k: annotated(csr_array(matrix))[:, :: (-1) ** k] for k, matrix in enumerate(Y)
    },
}
SHORT = {"max_iter": 2, "tol": 0}


def preprocessed(data):
    Z, step = fastcp.preprocess(data, scale=2, normalize=0)
    return step.undo_model(fastcp.cp_als(Z, 2, init=TRUTH, **SHORT)).to_tensor()


CALLS = {
    "cp_als": lambda data: fastcp.cp_als(data, 1, init=[x[:, 0] for x in TRUTH], **SHORT).weights,
    "mttkrp": lambda data: fastcp.mttkrp(data, TRUTH, 1),
    "project": MODEL.project,
    "slice_residuals": lambda data: fastcp.slice_residuals(data, [x[:, 0] for x in TRUTH], 2),
    "parafac2": lambda data: fastcp.parafac2(data, 1).weights,
    "preprocess": preprocessed,
}


@pytest.mark.filterwarnings("ignore::fastcp.ConvergenceWarning")
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_container_is_its_stack(container, call):
    assert_close(CALLS[call](CONTAINERS[container]()), CALLS[call](Y), 1e-6)


@pytest.mark.parametrize("container", ["sparse", "dict of tables", "AnnData"])
def test_the_estimator_takes_containers(container):
    CP = pytest.importorskip("fastcp.estimator", exc_type=ImportError).CP
    assert_close(CP(1).fit_transform(CONTAINERS[container]()), CP(1).fit_transform(Y), 1e-5)


def test_the_keys_of_a_dict_are_labels():
    fit = fastcp.cp(TABLES, 2)
    assert fit.dims == ("mode_0", "emission", "excitation")
    assert fit.coords["mode_0"].tolist() == list(TABLES)
    assert fastcp.explained_variance(dict(reversed(TABLES.items())), fit) > 0.9999
    assert fastcp.cp({1: Y[0], "1b": Y[1]}, 1).coords["mode_0"].tolist() == [1, "1b"]


def test_a_list_of_sparse_matrices_stays_sparse():
    size = 10**6
    links = [coo_matrix(([k + 1.0], ([5], [size - 1])), (size, size)) for k in range(2)]
    factors = [np.ones((n, 1)) for n in (2, size, size)]
    assert fastcp.mttkrp(links, factors, 0).ravel().tolist() == [1, 2]


def test_preprocessed_anndata_keeps_its_annotations():
    Z, _ = fastcp.preprocess(CONTAINERS["sparse AnnData"](), scale=2)
    assert Z[1].var["length"].tolist() == list(range(6)) and Z[1].obs["kind"].iloc[1] == "y"
    assert_close(Z[1].X.toarray(), Y[1] / np.sqrt((Y**2).mean(axis=(0, 1))))


def test_a_message_names_the_item_and_the_label():
    for solver in (fastcp.cp, fastcp.parafac2):
        with pytest.raises(ValueError, match=r"s3.*lacks 250\.0"):
            solver(TABLES | {"s3": TABLES["s3"].iloc[:, 1:]}, 1)
        with pytest.warns(fastcp.DataWarning, match=r"s3.*has 256\.0 and lacks 255\.0"):
            solver(TABLES | {"s3": TABLES["s3"].rename(columns={255.0: 256.0})}, 1)
        with pytest.raises(TypeError, match=r"s3.*its column 'note'"):
            solver(TABLES | {"s3": TABLES["s3"].assign(note="x")}, 1)


class Endless:
    """A container that gives another of its kind for any index."""

    n_reads = 0

    def __len__(self):
        return 1000

    def __getitem__(self, index):
        Endless.n_reads += 1
        assert Endless.n_reads < 100
        return self


@pytest.mark.parametrize(
    ("value", "advice"),
    [
        ({"a": [1, 2], "b": [3, 4]}, r"Y\['a'\] is of type list.*from_table"),
        ({"X": Y}, "pick one array"),
        ({"m": Y[0], "t": Y}, r"Y\['t'\] has the shape \(5, 7, 6\).*cp_coupled.*one by one"),
        (iter(Y), r"list\(Y\)"),
        ([__file__, __file__], r"Y\[0\] is the name of a file: read each"),
        ((np.ones(2), list(TRUTH)), r"CPModel\(Y\)\.to_tensor"),
        ([Endless()], "a list of Endless: pass the numbers"),
    ],
)
def test_anything_else_is_refused_with_what_to_pass(value, advice):
    with pytest.raises(TypeError, match=advice):
        fastcp.cp(value, 1)


@pytest.mark.parametrize("form", ["CP", "Tucker", "ktensor", "ttensor"])
def test_a_factored_tensor_that_would_not_fit_is_refused(form):
    tensorly, pyttb = pytest.importorskip("tensorly"), pytest.importorskip("pyttb")
    factors, core = [np.ones((10**5, 2))] * 3, np.ones((2, 2, 2))
    tensor = {
        "CP": lambda: tensorly.cp_tensor.CPTensor((np.ones(2), factors)),
        "Tucker": lambda: tensorly.tucker_tensor.TuckerTensor((core, factors)),
        "ktensor": lambda: pyttb.ktensor(factors),
        "ttensor": lambda: pyttb.ttensor(pyttb.tensor(core), factors),
    }[form]()
    with pytest.raises(MemoryError, match=r"100000×100000×100000 entries needs about 7\.105 PiB"):
        fastcp.cp(tensor, 1)


def test_the_index_of_an_arrow_table_is_labels():
    table = arrow(TABLES["s0"])
    assert fastcp.cp(table, 1).coords["emission"].tolist() == ROWS.tolist()
    # Other writers keep the column, and drop pandas' note of what it is.
    bare = arrow(TABLES["s0"].rename_axis(None)).replace_schema_metadata()
    assert fastcp.cp(bare, 1).coords["mode_0"].tolist() == ROWS.tolist()
    with pytest.warns(fastcp.DataWarning, match="last column of Y, 'emission', looks like"):
        fastcp.cp(table.replace_schema_metadata(), 1)
    CP = pytest.importorskip("fastcp.estimator", exc_type=ImportError).CP
    assert CP(1).fit(table).model_.shape == (7, 6)
    model = fastcp.CPModel(TRUTH[:2], dims=["a", "b"])
    entries = pd.DataFrame({"a": [4, 0, 1], "b": [1, 2, 6]})
    assert_close(model.predict(arrow(entries.set_axis(list("xyz")))), model.predict(entries))
    assert_close(model.predict(at=arrow(entries.set_index("a"))), model.predict(entries))


def test_the_nulls_of_an_arrow_table_are_missing():
    pa = pytest.importorskip("pyarrow")
    columns = {
        "float": [1.0, None, 3.0],
        "int": [None, 4, 6],
        "bool": [True, None, False],
        "decimal": pa.array([1, 2, None], pa.decimal128(5, 2)),
        "dictionary": pa.array([7, None, 7]).dictionary_encode(),
        "null": [None] * 3,
    }
    nan = np.nan
    expected = [[1, nan, 1, 1, 7, nan], [nan, 4, nan, 2, nan, nan], [3, 6, 0, nan, 7, nan]]
    np.testing.assert_array_equal(fastcp.preprocess(pa.table(columns))[0], expected)
    with pytest.raises(TypeError, match="its column 'id' has the type string"):
        fastcp.cp(pa.table(columns | {"id": list("abc")}), 1)
