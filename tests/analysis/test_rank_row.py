"""A row of a report on ranks, as a named tuple."""

from fastcp._analysis.rank_row import RankRow


def test_replacing_a_field_keeps_the_other_evidence():
    row = RankRow(3, None, 90.0, False, 2.0)
    row.lone_sample = 4
    changed = row._replace(rank=2)
    assert (changed.rank, changed.lone_sample, changed.is_sound) == (2, 4, False)
