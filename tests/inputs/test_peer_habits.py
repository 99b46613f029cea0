"""Slips that come from the habits of TensorLy and pyttb are met with what to pass instead."""

import inspect

import numpy as np
import pytest

import fastcp
from fastcp._fit.settings import _PEER_OPTIONS

Y = np.random.default_rng(0).random((4, 5, 6))


def test_the_options_of_a_peer_are_translated():
    advice = "use max_iter in place of n_iter_max, rng in place of random_state; the options"
    with pytest.raises(TypeError, match=advice):
        fastcp.cp(Y, 1, n_iter_max=5, random_state=0)
    with pytest.raises(TypeError, match="unknown option 'colour'; the options"):
        fastcp.cp(Y, 1, colour=1)


def test_each_translation_leads_from_a_real_option_of_a_peer_to_one_of_ours():
    tensorly = pytest.importorskip("tensorly.decomposition")
    pyttb = pytest.importorskip("pyttb")
    peers = [tensorly.parafac, tensorly.constrained_parafac, tensorly.non_negative_parafac_hals]
    peers += [pyttb.cp_als, pyttb.gcp_opt]
    theirs = {name for peer in peers for name in inspect.signature(peer).parameters}
    assert set(_PEER_OPTIONS) <= theirs
    assert set(_PEER_OPTIONS.values()) <= set(inspect.signature(fastcp.cp).parameters)


def test_a_mask_that_leaves_only_zeros_is_suspected_of_being_inverted():
    is_missing = np.random.default_rng(1).random(Y.shape) < 0.4
    with_zeros = np.where(is_missing, 0, Y)
    with pytest.warns(fastcp.DataWarning, match="the mask may be inverted: True means observed"):
        fastcp.cp(with_zeros, 1, mask=is_missing)
    # Warnings are errors here. Neither the advice nor zeros without a mask may cause one.
    assert fastcp.cp(with_zeros, 1, mask=np.logical_not(is_missing)).weights[0] > 0
    assert fastcp.cp(np.where(is_missing, np.nan, 0), 1).weights[0] == 0
