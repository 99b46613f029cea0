"""What only PyTorch or JAX can show: gradients, compilation, and when the host waits."""

import re
from pathlib import Path

import numpy as np
import pytest
from reference import assert_close, dense, mttkrp, normal, planted, random_problem, summed

import fastcp
from fastcp import array_api

SHAPE = (3, 4, 2, 5)


def finite_differences(Y, factors, mode, step=1e-6):
    """Of einsum's loss: by the real parts, plus i times those by the imaginary parts."""

    def loss(change):
        moved = [factor + change if n == mode else factor for n, factor in enumerate(factors)]
        return np.linalg.norm(Y - summed(moved)) ** 2 / 2

    gradient = np.zeros_like(factors[mode])
    for index in np.ndindex(gradient.shape):
        for direction in (1, 1j) if np.iscomplexobj(gradient) else (1,):
            change = np.zeros_like(gradient)
            change[index] = step * direction
            gradient[index] += direction * (loss(change) - loss(-change)) / (2 * step)
    return gradient


@pytest.mark.parametrize("dtype", [float, complex])
def test_autograd_of_the_loss_agrees_with_finite_differences(torch, dtype):
    Y, factors = random_problem(SHAPE, 2, dtype)
    data, *leaves = (torch.tensor(array, requires_grad=True) for array in (Y, *factors))
    array_api.squared_error(data, leaves).backward()
    assert_close(data.grad.numpy(force=True), Y - summed(factors))
    for mode, leaf in enumerate(leaves):
        assert_close(leaf.grad.numpy(force=True), finite_differences(Y, factors, mode), 1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_autograd_differentiates_a_batch_twice(torch, dtype):
    rng = np.random.default_rng(0)
    shapes = [(2, 3, 2, 2), (2, 3, 2), (2, 2), (2, 2, 2)]
    leaves = [torch.tensor(normal(rng, shape, dtype), requires_grad=True) for shape in shapes]

    def everything(Y, *factors):
        swept = (product for _, product in array_api.mttkrp_sweep(Y, factors))
        return array_api.squared_error(Y, factors), *array_api.mttkrp_all(Y, factors), *swept

    assert torch.autograd.gradcheck(everything, leaves, fast_mode=True)
    assert torch.autograd.gradgradcheck(everything, leaves, fast_mode=True)


def test_a_gradient_allocates_nothing_of_the_size_of_the_tensor(torch):
    Y, factors = random_problem((38,) * 4, 10, "float32")
    leaves = [torch.tensor(factor, requires_grad=True) for factor in factors]
    with torch.profiler.profile(profile_memory=True) as recorded:
        array_api.squared_error(torch.from_numpy(Y), leaves).backward()
    assert 0 < max(event.self_cpu_memory_usage for event in recorded.events()) < Y.nbytes / 4


@pytest.mark.parametrize("dtype", [float, complex])
def test_jax_differentiates_and_compiles_the_loss(jax, dtype):
    Y, factors = random_problem(SHAPE, 2, dtype)
    gradients = jax.jit(jax.grad(array_api.squared_error, argnums=1))(Y, factors)
    for mode, gradient in enumerate(gradients):
        # JAX's gradient by a complex number is the conjugate of PyTorch's.
        assert_close(np.conj(gradient), finite_differences(Y, factors, mode), 1e-6)


def test_jax_compiles_maps_and_differentiates_the_products(jax):
    Y, factors = random_problem(SHAPE, 2)
    stack = jax.numpy.asarray(np.stack([Y, 2 * Y]))
    mapped = jax.jit(jax.vmap(array_api.mttkrp_all, in_axes=(0, None)))(stack, factors)
    swept = jax.jit(lambda A: dict(array_api.mttkrp_sweep(stack, A)))(factors)
    for mode in range(Y.ndim):
        assert_close(mapped[mode][1], 2 * mttkrp(Y, factors, mode))
        assert_close(swept[mode], mapped[mode])

    def overlap(A):
        return (array_api.mttkrp_all(stack[0], A)[0] * A[0]).sum()

    gradients = jax.grad(overlap)([jax.numpy.asarray(factor) for factor in factors])
    assert_close(gradients[2], mttkrp(Y, factors, 2))


def test_the_products_read_no_value(torch):
    """Tensors on the device "meta" have none."""
    Y = torch.empty(2, *SHAPE, device="meta")
    factors = [torch.empty(size, 2, device="meta") for size in SHAPE]
    assert array_api.mttkrp_all(Y, factors)[1].shape == (2, 4, 2)
    assert len(list(array_api.mttkrp_sweep(Y, factors))) == 4
    assert array_api.squared_error(Y, factors).device == Y.device
    with pytest.raises(ValueError, match="on the device meta, but Y is on cpu"):
        array_api.mttkrp_all(torch.ones(SHAPE), factors)


@pytest.mark.parametrize("solver", [array_api.cp_als, array_api.cp_ntf])
@pytest.mark.parametrize("missing", [False, True])
def test_the_host_waits_once_in_ten_sweeps(torch, solver, missing):
    Y = torch.tensor(planted(SHAPE, 2, positive=True)[0])
    if missing:
        Y[0, 0, 0, 0] = torch.nan

    def waits(sweeps):
        with torch.profiler.profile() as recorded:
            solver(Y, 2, tol=0, max_iter=sweeps)
        # What is read within an operation does not come back to Python, nor happen on a GPU.
        outermost = [event.name for event in recorded.events() if event.cpu_parent is None]
        everything = [event.name for event in recorded.events()]
        reads = outermost.count("aten::item") + outermost.count("aten::is_nonzero")
        return reads + everything.count("aten::_linalg_check_errors")

    assert waits(40) - waits(10) == 3


def test_a_fit_of_a_parameter_keeps_no_graph(torch):
    Y, truth = planted(SHAPE, 2)
    weight, *init = (torch.nn.Parameter(torch.tensor(array)) for array in (Y, *truth))
    fit = array_api.cp_als(weight, 2, init=init)
    assert fit.rel_error < 0.01
    assert not any(array.requires_grad for array in (fit.weights, *fit.factors, fit.rel_error))


def test_a_parameter_list_serves_as_factors_and_a_sparse_tensor_is_refused(torch):
    Y, factors = random_problem(SHAPE, 2)
    parameters = torch.nn.ParameterList(map(torch.tensor, factors))
    array_api.squared_error(torch.tensor(Y), parameters).backward()
    assert_close(parameters[1].grad.numpy(), mttkrp(summed(factors) - Y, factors, 1))
    with pytest.raises(TypeError, match="Y is sparse"):
        array_api.squared_error(torch.tensor(Y).to_sparse(), parameters)


@pytest.mark.filterwarnings("ignore:ComplexHalf")
def test_complex_half_precision_keeps_its_imaginary_parts(torch):
    Y, _ = planted(SHAPE, 2, dtype="complex64")
    weights, factors = array_api.cp_als(torch.tensor(Y).to(torch.complex32), 2)
    assert_close(dense((weights.numpy(), [f.numpy(force=True) for f in factors])), Y, 0.02)


def test_narrow_types_are_fitted_in_single_precision(torch, jax):
    Y, _ = planted(SHAPE, 2)
    for data in (torch.tensor(Y).bfloat16(), jax.numpy.asarray(Y, "bfloat16")):
        fit = array_api.cp_als(data, 2)
        assert "float32" in str(fit.weights.dtype) and fit.rel_error < 0.011


@pytest.mark.parametrize("backend", ["numpy", "pytorch", "jax"])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_models_go_to_the_current_back_end_of_tensorly(backend, dtype):
    tensorly = pytest.importorskip("tensorly")
    pytest.importorskip(backend.removeprefix("py"))
    Y, _ = planted(SHAPE, 2, dtype=dtype)
    with tensorly.backend_context(backend):
        data = tensorly.tensor(Y)
        fit = fastcp.cp(data, 2)
        model = fit.to_tensorly()
        assert isinstance(model, tensorly.cp_tensor.CPTensor)
        # A fit of the array API is in the back end already, and takes TensorLy's model as a start.
        for tensor in map(tensorly.cp_to_tensor, (model, array_api.cp_als(data, 2, init=model))):
            assert tensorly.is_tensor(tensor) and tensor.dtype == data.dtype
            assert_close(tensorly.to_numpy(tensor), dense(fit), 1e-3)


@pytest.mark.parametrize("backend", ["numpy", "pytorch"])
def test_tensorly_gets_copies_in_full_precision(backend):
    tensorly = pytest.importorskip("tensorly")
    pytest.importorskip(backend.removeprefix("py"))
    model = fastcp.CPModel([2.0], [[0.1, 0.2], [0.3, 0.4]])
    with tensorly.backend_context(backend):
        copy = model.to_tensorly()
    copy.factors[0][0] = 5
    assert model.factors[0][0, 0] == 0.1 and float(copy.factors[1][0, 0]) == 0.3


def test_the_examples_of_the_guide_run(torch, jax):
    """The other pages' test passes over them, since neither library is among the extras."""
    page = Path(__file__).parents[2] / "docs" / "array_api.md"
    in_torch, in_jax = re.findall(r"```py\n(.*?)```", page.read_text("utf-8"), re.S)
    torch.manual_seed(0)
    names = {"array_api": array_api}
    exec(in_torch, names)
    # The best constant leaves a variance of 1/12, and the start about 1/5.
    assert 2 * array_api.squared_error(names["Y"], names["factors"]) < 0.09 * names["Y"].numel()
    exec(in_jax, names)
    assert names["loss"] == (5 - 1) ** 2 / 2 * names["Y"].size
