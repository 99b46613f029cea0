import numpy as np
import pytest


class Library:
    """Moves arrays into a library and back. `back` insists that they have stayed there."""

    def __init__(self, name, convert, read):
        self._name = name
        self._convert = convert
        self._read = read

    def to(self, value):
        if isinstance(value, list | tuple):
            return type(value)(map(self.to, value))
        return self._convert(np.array(value))

    def back(self, value):
        if isinstance(value, list | tuple):
            return [self.back(item) for item in value]
        example = self.to(np.ones(1, "f4"))
        if self._name != "numpy":
            assert type(value) is type(example)
            assert value.device == example.device
        return self._read(value)

    def model(self, fit):
        return self.back(fit.weights), self.back(fit.factors)


def strict_library(device):
    """NumPy cannot read an array on any device of array-api-strict but the first."""
    xp = pytest.importorskip("array_api_strict")
    return Library(
        "strict",
        lambda x: xp.asarray(x, device=xp.Device(device)),
        lambda x: np.from_dlpack(x.to_device(xp.Device("CPU_DEVICE"))),
    )


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    # These tests spend nearly all their time in compiling.
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.enable_x64(True):
        yield jax


@pytest.fixture
def strict_without_doubles():
    return strict_library("no_float64")


@pytest.fixture(params=["numpy", "strict", "torch", "jax"])
def library(request):
    if request.param == "numpy":
        return Library("numpy", np.asarray, np.asarray)
    if request.param == "strict":
        return strict_library("device1")
    if request.param == "torch":
        torch = request.getfixturevalue("torch")
        return Library("torch", torch.from_numpy, lambda x: x.numpy(force=True))
    return Library("jax", request.getfixturevalue("jax").numpy.asarray, np.asarray)
