"""The public names and the layers."""

import ast
import graphlib
import inspect
import re
from pathlib import Path

import pytest
from modules import MODULES, imports_of
from reference import run_python
from solvers import SOLVER_NAMES

import fastcp

ROOT = Path(__file__).parent.parent
# A module may import from its own layer and from those after it.
LAYERS = [
    "__init__",
    "_config",
    "plot",
    "estimator",
    "array_api",
    "_analysis",
    "_preparation",
    "_files",
    "_coupled",
    "_parafac2",
    "_methods.many_fits",
    "_methods",
    "_fit",
    "_starts",
    "_steps",
    "_model",
    "constraints",
    "losses",
    "_holes",
    "_gradients",
    "_core",
    "_storage",
    "_inputs",
    "_kernels",
    "_threads",
    "_utils",
]
SOLVER_LAYERS = {"_methods", "_fit", "_starts", "_steps"}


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
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    listed = set(re.findall(r"^\.\. auto\w+:: fastcp\.([\w.]+)", text, re.M))
    modules = ("plot", "constraints", "losses")
    inner = {f"{module}.{name}" for module in modules for name in getattr(fastcp, module).__all__}
    inner.add("estimator.CP")
    inner |= {f"array_api.{name}" for name in fastcp.array_api.__all__}
    assert listed == {*fastcp.__all__, *inner} - {*modules}
    assert {name for name in dir(fastcp) if not name.startswith("_")} == set(fastcp.__all__)


def layer_of(module):
    return next(layer for layer in LAYERS if f"{module}.".startswith(f"{layer}."))


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_one_way(module):
    names, own = list(imports_of(module)), layer_of(module)
    layers = {layer_of(name) for name in names if not name.startswith("outside.")}
    assert [layer for layer in layers if LAYERS.index(layer) < LAYERS.index(own)] == []
    if own == "_analysis":
        assert not layers & SOLVER_LAYERS
    if own.partition(".")[0] in SOLVER_LAYERS:
        assert "_storage" not in layers and ".tensor" not in MODULES[module].read_text("utf-8")
    if not module.startswith(("_kernels.compiled.source.", "_kernels.compiled.toolchain.compiler")):
        assert not any(name.startswith(("outside.numba", "outside.llvmlite")) for name in names)


@pytest.mark.parametrize("module", [name for name in MODULES if name.endswith(".__init__")])
def test_each_folder_says_what_it_holds(module):
    assert ast.get_docstring(ast.parse(MODULES[module].read_text("utf-8")))


@pytest.mark.parametrize("name", [name for name in fastcp.__all__ if name[0].islower()])
def test_docstrings_are_literal_text_and_arguments_have_types(name):
    function = inspect.unwrap(getattr(fastcp, name))
    if inspect.isfunction(function):
        node = ast.parse(inspect.getsource(function)).body[0]
        assert ast.get_docstring(node) == inspect.getdoc(function)
        assert "Any" not in {
            ast.unparse(a.annotation) for a in node.args.args + node.args.kwonlyargs
        }


def test_the_solvers_describe_their_shared_options_alike():
    solvers = [getattr(fastcp, name) for name in SOLVER_NAMES]
    texts = {re.search(r"Y : array_like.*after 2 s", solver.__doc__, re.S)[0] for solver in solvers}
    assert len(texts) == 1


def test_no_import_comes_back_round():
    def home(name):
        found = (x for x in (name, f"{name}.__init__") if x in MODULES)
        return next(found, None) or (home(name.rpartition(".")[0]) if "." in name else None)

    graph = {
        module: {home(name) for name in imports_of(module)} - {None, module} for module in MODULES
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


FOREIGN = r"pandas|xarray|polars|pyarrow|torch|jax|zarr|h5py|dask|distributed|pyttb|sparse|tensorly"
# These make an object of another library, read its files, or run on it. None tells types apart.
MAY_IMPORT = {
    "_coupled.result": "pandas",
    "_files.hdf5": "h5py",
    "_files.loading": "xarray",
    "_model.model": "pandas|xarray",
    "_parafac2.result": "pandas",
    "_preparation.long_table": "pandas|xarray",
    "_storage.cluster": "dask",
    "_storage.weights": "dask",
    "array_api._libraries": "jax",
}
# Members by which an array, a table or a model could be recognised.
TELLING = "dims|coords|columns|index|axes|chunks|dask|nnz|subs|factors|factor_matrices|to_tensor"


@pytest.mark.parametrize("module", [name for name in MODULES if not name.startswith("_inputs.")])
def test_only_the_inputs_tell_foreign_types_apart(module):
    text = MODULES[module].read_text("utf-8")
    packages = {name.split(".")[1] for name in imports_of(module) if name.startswith("outside.")}
    foreign = {name for name in packages if re.fullmatch(FOREIGN, name)}
    allowed = "pandas" if module.startswith("_analysis") else MAY_IMPORT.get(module, "")
    assert all(re.fullmatch(allowed, name) for name in foreign)
    assert not re.search(rf'(hasattr|getattr)\(.*?, "({TELLING})"', text)
    # The reader of HDF5 tells the kinds of link in a file apart.
    text = text.replace("h5py.HardLink", "")
    assert not re.search(
        rf"packages_of|isinstance\(.*\b({FOREIGN})\.|__module__.*\b({FOREIGN})", text
    )
