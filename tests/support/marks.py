"""Marks for single cases of a parametrised test."""

import pytest


def slow(*values):
    """A case that runs only with `-m slow`, which keeps the ordinary run short."""
    return pytest.param(*values, marks=pytest.mark.slow)
