"""The number of runs and rounds in a search, and the operation count of each round."""

import math
from typing import NamedTuple

import numpy as np

from cdgeo.arrays import Floats
from cdgeo.optimization.search.lns import Candidate, ProblemData
from cdgeo.optimization.search.tuning import RoundTuning
from cdgeo.parallel.runner import SearchOptions


class RoundSchedule(NamedTuple):
    """The size of one search."""

    tuning: RoundTuning
    rounds: int  # over which the softness decreases
    max_rounds: int  # while the score still improves
    restarts: int  # number of runs in the first round
    operation_count: float  # of a whole round
    is_full: bool
    is_continuation: bool  # a short search from an optimised layout
    has_many_targets: bool

    def select_initial_layouts(self, initial_candidates: list[Candidate]) -> list[Candidate | None]:
        """Return each run's initial layout, or None for a run that constructs its own."""
        if not initial_candidates:
            return [None] * self.restarts
        # With many targets, a run that constructs its own layout is not competitive in a short search.
        other = initial_candidates[-1] if self.is_continuation and self.has_many_targets else None
        return [initial_candidates[-1]] + [other] * max(self.restarts - 1, 1)

    def compute_softness(self, round_index: int) -> float:
        """Return the softness for `round_index`, as a fraction of the score. It decays geometrically."""
        first, last = self.tuning.trial_softness if self.is_continuation else self.tuning.softness
        return float(first * (last / first) ** min(round_index / max(self.rounds - 1, 1), 1.0))

    def select_survivors(
        self, round_index: int, leaders: list[Candidate], lags: Floats, max_count: int
    ) -> list[Candidate | None]:
        """Return the next round's layouts. Those with large `lags` are replaced by copies of the best."""
        n_competitive = int((lags <= self.tuning.hopeless * self.compute_softness(round_index)).sum())
        pairs = math.ceil(self.restarts * self.tuning.survival ** (round_index + 1) / 2)
        return [leaders[i % n_competitive] for i in range(min(max_count, 2 * pairs))]

    def compute_operation_fraction(self, gain: float | None, lags: Floats, total_weight: float) -> float:
        """Return the next round's fraction of `operation_count`: small if `gain` and `lags` are small."""
        tuning = self.tuning
        if gain is None and len(lags) < tuning.quorum:
            return 1.0
        scaled_gain = (gain or 0.0) * max(total_weight / tuning.usual_targets, 1.0)  # gain is per target
        disagreement = tuning.disagreement * np.median(lags[1:]) if len(lags) > 1 else 0.0
        return float(np.interp(max(scaled_gain, disagreement), tuning.gains, tuning.work_shares))

    def has_converged(self, round_index: int, next_fraction: float) -> bool:
        """Return whether the planned rounds are complete and the score has stopped improving."""
        return round_index + 1 >= self.rounds and next_fraction < self.tuning.climbing


def build_schedule(
    data: ProblemData, options: SearchOptions, rounds: int, *, has_layout: bool
) -> RoundSchedule:
    """Return the schedule for a search of `rounds` rounds, scaled to the site in `data`."""
    tuning, n_targets = data.tuning.rounds, data.n_targets
    restarts = options.restarts or tuning.restarts
    size = n_targets / tuning.usual_targets
    growth = max(math.sqrt(size), size * tuning.large_share)
    if data.graph.arcs["existing"].any():
        growth = max(growth, tuning.existing_factor * min(growth, 1.0))
    is_full = rounds >= tuning.rounds
    return RoundSchedule(
        tuning,
        rounds,
        max_rounds=rounds + (tuning.extra_rounds if is_full and not options.time_limit_s else 0),
        restarts=min(restarts, max(2, tuning.many_targets * restarts // n_targets)),
        operation_count=restarts * tuning.work * growth,
        is_full=is_full,
        is_continuation=has_layout and not is_full,
        has_many_targets=n_targets > tuning.many_targets,
    )
