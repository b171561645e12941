from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from cdgeo.cli.progress import STAGE_FRACTIONS, ProgressAggregator


@given(st.lists(st.tuples(st.sampled_from([*STAGE_FRACTIONS, "Meshing"]), st.floats(0, 1)), max_size=40))
def test_overall_progress_is_monotonic_and_at_most_one(reports):
    aggregator = ProgressAggregator()
    fractions = [aggregator.update_progress(stage, done) for stage, done in reports]
    assert all(0 <= a <= b + 1e-12 <= 1 + 1e-9 for a, b in pairwise(fractions))


def test_restarted_stage_advances_overall_progress():
    aggregator = ProgressAggregator()
    first = aggregator.update_progress("Searching", 1.0)
    assert aggregator.update_progress("Searching", 0.0) == first
    assert aggregator.update_progress("Searching", 0.5) > first
