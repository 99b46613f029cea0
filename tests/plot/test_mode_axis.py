"""The places of a mode's labels on an axis."""

import pytest

from fastcp._inputs.coordinates import as_coordinates
from fastcp._inputs.labels import Labels
from fastcp.plot._axis import ModeAxis

pd = pytest.importorskip("pandas")


def axis_of(labels, **options):
    return ModeAxis(Labels(("time",), (as_coordinates(labels),)), 0, len(labels), **options)


def test_zoned_times_with_a_missing_one_are_categories():
    axis = axis_of(pd.DatetimeIndex(["2024-01-01", None, "2024-01-03"], tz="Europe/Berlin"))
    assert axis.is_categorical
    assert axis.panel_width > 0


def test_ids_with_underscores_are_categories():
    assert axis_of(["1_1", "1_10", "2_1"], as_scale=True).is_categorical
