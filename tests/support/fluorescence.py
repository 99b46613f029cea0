"""A fluorescence model with known spectra, on any grid of wavelengths."""

import numpy as np

import fastcp

EMISSION = np.arange(300.0, 552, 4)
EXCITATION = np.arange(240.0, 405, 5)
DIMS = ("sample", "emission", "excitation")


def bands(wavelengths, centres, width):
    return np.exp(-0.5 * ((np.asarray(wavelengths)[:, None] - centres) / width) ** 2)


def fluorescence_model(emission=EMISSION, excitation=EXCITATION, n_samples=8, dims=DIMS):
    scores = np.random.default_rng(0).uniform(0.5, 2, (n_samples, 3))
    factors = [scores, bands(emission, [345, 410, 480], 25), bands(excitation, [275, 315, 360], 15)]
    return fastcp.CPModel(None, factors, dims=dims, coords={dims[1]: emission, dims[2]: excitation})
