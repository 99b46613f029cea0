"""The real tensors of the benchmarks, with NaN where they have no value.

Some come with TensorLy and TLViz. The others are read from the folder in FASTCP_DATA.
"""

import os
import warnings
from pathlib import Path

import numpy as np

import fastcp

_FILES = {
    "amino acids": ("claus.mat", "X"),
    "Dorrit": ("dorrit.mat", "EEM"),
    "tea": ("hplc_tea.npz", "tensor"),
    "Hangzhou": ("hangzhou.npz", "tensor"),
    "kinship": ("kinship.npz", None),
    "Uber": ("uber.npz", None),
    "Enron": ("enron.npz", None),
    "WordNet": ("wordnet.npz", None),
    "TV": ("tv.npz", "tensor"),
    "bread": ("brod.mat", "X"),
    "port": ("ranks/port.npz", "tensor"),
    "Dorrit, cleaned": ("ranks/dorrit23.npz", "tensor"),
}


def available(names):
    return [name for name in names if name not in _FILES or "FASTCP_DATA" in os.environ]


def load(name, sparse=False):
    from tensorly import datasets

    with warnings.catch_warnings():
        # Dorrit's file marks some rows as excluded.
        warnings.simplefilter("ignore")
        if name in _FILES:
            file, variable = _FILES[name]
            Y = fastcp.load_tensor(Path(os.environ["FASTCP_DATA"], file), variable, sparse=sparse)
            return Y if sparse else Y.astype(float)
        if name == "Oslo bikes":
            from tlviz.data import load_oslo_city_bike

            return load_oslo_city_bike().to_numpy()
    if name == "kinetic":
        kinetic = datasets.load_kinetic()
        return np.where(kinetic.missing_values_position, np.nan, kinetic.tensor)
    loaders = {
        "IL-2": datasets.load_IL2data,
        "Indian Pines": datasets.load_indian_pines,
        "COVID-19": datasets.load_covid19_serology,
    }
    return np.asarray(loaders[name]().tensor)
