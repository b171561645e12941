"""Remove redundant barrier lines and shorten the others."""

from collections.abc import Iterator

import numpy as np
import shapely
from shapely.ops import substring

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries
from cdgeo.assessment.offroad.delay_estimator import DelayEstimator

MIN_TRIM_M = 3.0  # a shorter end is kept, so that a line still reaches its obstacle
MIN_SPLIT_GAP_M = 20.0  # a shorter redundant interior section is kept, so that lines stay continuous


def trim_barrier_lines(lines: Geometries, estimators: list[tuple[DelayEstimator, float]]) -> Geometries:
    """Trim `lines` while each of `estimators` keeps its goal, or its untrimmed time if that is lower."""
    estimators = [
        (estimator, min(goal_s, estimator.estimate_time(lines) - ROUNDING_TOLERANCE))
        for estimator, goal_s in estimators
    ]
    pending = sorted(lines, key=shapely.length)
    kept: list[shapely.LineString] = []
    while pending:
        line = pending.pop()
        others = np.array([*pending, *kept], object)
        affected = [
            (estimator, goal_s)
            for estimator, goal_s in estimators
            if len(estimator.find_blocked_edges(line)) and estimator.estimate_time(others) < goal_s
        ]
        if not affected:
            continue
        required_positions = np.concatenate(
            [estimator.find_required_positions(line, others, goal_s) for estimator, goal_s in affected]
        )
        overlap_m = max(estimator.crossing_spacing_m for estimator, _ in affected)
        for parts in _generate_trim_candidates(line, np.sort(required_positions), overlap_m):
            trimmed = np.append(others, parts)
            if all(estimator.estimate_time(trimmed) >= goal_s for estimator, goal_s in affected):
                kept += parts
                break
        else:
            kept.append(line)
    return np.array(kept, object)


def _generate_trim_candidates(
    line: shapely.LineString, required_positions: Floats, overlap_m: float
) -> Iterator[list[shapely.LineString]]:
    """Yield shortened versions of `line` that extend `overlap_m` beyond each of `required_positions`."""
    if not len(required_positions):
        return
    begin, end = required_positions[0] - overlap_m, required_positions[-1] + overlap_m
    begin = begin if begin > MIN_TRIM_M else 0.0
    end = end if end < line.length - MIN_TRIM_M else line.length
    if len(gap_indices := np.flatnonzero(np.diff(required_positions) > MIN_SPLIT_GAP_M + 2 * overlap_m)):
        begins = [begin, *(required_positions[gap_indices + 1] - overlap_m)]
        ends = [*(required_positions[gap_indices] + overlap_m), end]
        yield [substring(line, *span) for span in zip(begins, ends, strict=True)]
    for span in dict.fromkeys([(begin, end), (begin, line.length), (0.0, end)]):
        if span != (0.0, line.length):
            yield [substring(line, *span)]
