"""Construction stages for barrier lines, in descending order of warning time gained per metre."""

from typing import NamedTuple

import numpy as np
import shapely
from shapely.ops import substring

from cdgeo.arrays import ROUNDING_TOLERANCE, Floats, Geometries, Ints, Mask, expand_counts
from cdgeo.assessment.offroad.delay_estimator import DelayEstimator
from cdgeo.assessment.offroad.obstacles import is_path_blocked
from cdgeo.assessment.offroad.offroad_problem import HORIZON_FACTOR, AdversaryPath, OffroadProblem
from cdgeo.assessment.offroad.travel import find_fastest_path
from cdgeo.optimization.barrier_lines.placement import UnstagedLineSet

GAIN_LEVELS = (0.7, 0.45, 0.2)  # fractions of the total gain at which an earlier stage may end
MIN_EFFICIENCY_RATIO = 0.7  # relative to the best gain per metre of any larger stage
MIN_GAIN_FRACTION = 0.03  # of the goal; a stage must add this much, and leave this much to add
MIN_REMAINING_FRACTION = 0.1  # of the total length, left to build after a stage
PIECE_COUNT = 40  # over all lines, so that a stage may build part of a long line
MIN_PIECE_LENGTH_M = 20.0  # the shortest piece that justifies a separate construction visit


class _CandidateStage(NamedTuple):
    is_built: Mask
    length_m: float
    goal_fraction: float  # the minimum over the targets of warning time / goal


def assign_stages(
    line_set: UnstagedLineSet, problems: list[OffroadProblem], paths: list[AdversaryPath]
) -> tuple[Geometries, Ints]:
    """Return the lines, split where they are built in several stages, and the 1-based stage of each.

    `paths` are the fastest without the lines.
    """
    lines, estimators = line_set.lines, list(line_set.estimators.values())
    goals = np.maximum(
        np.minimum([path.time_s for path in line_set.paths], line_set.goals), ROUNDING_TOLERANCE
    )
    piece_length_m = max(shapely.length(lines).sum() / PIECE_COUNT, MIN_PIECE_LENGTH_M)
    counts = np.maximum(shapely.length(lines) // piece_length_m, 1).astype(int)
    line, index = expand_counts(counts)
    begin, end = index / counts[line], (index + 1) / counts[line]
    pieces = _extract_substrings(lines[line], begin, end)
    lengths, paths = shapely.length(pieces), list(paths)

    candidates = [_CandidateStage(np.zeros(len(pieces), bool), 0.0, _compute_goal_fraction(paths, goals))]
    for estimate in _select_efficient_stages(_estimate_stages(pieces, line, estimators, candidates[0]))[1:-1]:
        goal_fraction = _measure_goal_fraction(pieces[estimate.is_built], problems, paths, goals)
        candidates.append(estimate._replace(goal_fraction=goal_fraction))
    candidates.append(_CandidateStage(np.ones(len(pieces), bool), lengths.sum(), 1.0))
    candidates = _select_efficient_stages(candidates)[1:]

    stage = 1 + np.sum([~candidate.is_built for candidate in candidates], axis=0)
    first = np.flatnonzero(np.diff(line, prepend=-1) | np.diff(stage, prepend=0))
    last = np.append(first[1:], len(pieces)) - 1
    return _extract_substrings(lines[line[first]], begin[first], end[last]), stage[first]


def _extract_substrings(lines: Geometries, begin: Floats, end: Floats) -> Geometries:
    """Return the part of each of `lines` between the fractions `begin` and `end` of its length."""
    return np.array([substring(*span, normalized=True) for span in zip(lines, begin, end, strict=True)])


def _estimate_stages(
    pieces: Geometries,
    line: Ints,
    estimators: list[tuple[DelayEstimator, float]],
    empty_stage: _CandidateStage,
) -> list[_CandidateStage]:
    """Return nested sets of `pieces`, smallest first, each without the line ends its level does not need."""
    lengths, is_built = shapely.length(pieces), np.ones(len(pieces), bool)
    candidates = [_CandidateStage(is_built.copy(), lengths.sum(), 1.0)]

    def try_drop_pieces(rows: Ints, goal_fraction: float) -> bool:
        affected = [
            (estimator, goal)
            for estimator, goal in estimators
            if any(len(estimator.find_blocked_edges(piece)) for piece in pieces[rows])
        ]
        is_built[rows] = False
        is_built[rows] = any(
            estimator.estimate_time(pieces[is_built]) < goal_fraction * goal for estimator, goal in affected
        )
        return not is_built[rows].any()

    for level in GAIN_LEVELS:
        goal_fraction = empty_stage.goal_fraction + level * (1 - empty_stage.goal_fraction)
        for line_index in np.argsort(-np.bincount(line, lengths * is_built), kind="stable"):
            rows = np.flatnonzero(is_built & (line == line_index))
            if len(rows) and not try_drop_pieces(rows, goal_fraction):
                while len(rows) > 1 and try_drop_pieces(rows[:1], goal_fraction):
                    rows = rows[1:]
                while len(rows) > 1 and try_drop_pieces(rows[-1:], goal_fraction):
                    rows = rows[:-1]
        if is_built.any() and (is_built != candidates[0].is_built).any():
            achieved = min(estimator.estimate_time(pieces[is_built]) / goal for estimator, goal in estimators)
            candidate = _CandidateStage(is_built.copy(), lengths[is_built].sum(), min(achieved, 1.0))
            candidates.insert(0, candidate)
    return [empty_stage, *candidates]


def _select_efficient_stages(candidates: list[_CandidateStage]) -> list[_CandidateStage]:
    """Keep the first and last `candidates`, and those with nearly the gain per metre of any later one.

    The minimum warning time rises only when all critical targets are protected, so a small stage is often
    inefficient.
    """

    def compute_gain_rate(later: _CandidateStage) -> float:
        return (later.goal_fraction - selected[-1].goal_fraction) / (later.length_m - selected[-1].length_m)

    selected = candidates[:1]
    for index, candidate in enumerate(candidates[1:-1], start=1):
        min_fraction = selected[-1].goal_fraction + MIN_GAIN_FRACTION
        max_length_m = (1 - MIN_REMAINING_FRACTION) * candidates[-1].length_m
        has_gain = min_fraction < candidate.goal_fraction < 1 - MIN_GAIN_FRACTION
        if has_gain and candidate.length_m <= max_length_m:
            max_later_rate = max(map(compute_gain_rate, candidates[index + 1 :]))
            if compute_gain_rate(candidate) >= MIN_EFFICIENCY_RATIO * max_later_rate:
                selected.append(candidate)
    return [*selected, candidates[-1]]


def _measure_goal_fraction(
    lines: Geometries, problems: list[OffroadProblem], paths: list[AdversaryPath], goals: Floats
) -> float:
    """Return the minimum fraction of `goals` with `lines` built. Update `paths` in place, where necessary."""
    stale = {row for row, path in enumerate(paths) if is_path_blocked(path, lines)}
    # Lines never make a path faster, so only the critical path is updated.
    while (row := int(np.argmin([path.time_s for path in paths] / goals))) in stale:
        stale.remove(row)
        paths[row] = find_fastest_path(problems[row].with_barrier_lines(lines), HORIZON_FACTOR * goals[row])
    return _compute_goal_fraction(paths, goals)


def _compute_goal_fraction(paths: list[AdversaryPath], goals: Floats) -> float:
    return float(min(1.0, *(path.time_s / goal for path, goal in zip(paths, goals, strict=True))))
