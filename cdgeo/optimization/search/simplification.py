"""Remove hairpins, S-bends and loops of negligible benefit from a finished layout."""

from collections.abc import Callable

import numpy as np

from cdgeo.arrays import Floats
from cdgeo.optimization.search.geometry.tree import START, Vertices
from cdgeo.optimization.search.lns import Candidate, LnsRun, ProblemData
from cdgeo.optimization.search.moves.ruin import find_branch_end
from cdgeo.optimization.search.search_objective import SearchObjective
from cdgeo.optimization.search.tuning import SimplificationTuning


def simplify_alignment(
    data: ProblemData,
    search_objective: SearchObjective,
    ranked: list[Candidate],
    initial_candidates: list[Candidate],
    seed: int,
    is_expired: Callable[[], bool],
) -> Candidate:
    """Reroute the best layout's most winding roads directly, where the objective value drops little.

    The objective value never falls below that of a feasible layout in `initial_candidates`.
    """
    tuning, is_feasible = data.tuning.tidy, search_objective.is_feasible
    estimate_value = search_objective.estimate_objective_value
    initial_values = [estimate_value(layout) for layout in initial_candidates if is_feasible(layout)]
    min_value = max([(1 - tuning.worth) * estimate_value(ranked[0]), *initial_values])

    def compute_penalized_cost(candidate: Candidate) -> float:
        factor = tuning.plainer if candidate is ranked[0] else 1
        return (candidate.metrics.cost + candidate.metrics.penalty) * factor

    # Start from the simplest layout that nearly equals the best.
    min_start_value = max(min_value, (1 - tuning.nearly_equal) * estimate_value(ranked[0]))
    eligible = [layout for layout in filter(is_feasible, ranked) if estimate_value(layout) >= min_start_value]
    best = min(eligible, key=compute_penalized_cost)
    weights = search_objective.compute_weights(data, best.metrics, tuning.softness)
    weights = weights._replace(shape_weight=tuning.shape * weights.shape_weight)
    run = LnsRun(data, weights, search_objective.estimated_score, [seed])
    for branch in _find_winding_branches(best.vertices, tuning)[: tuning.roads]:
        for _ in range(tuning.tries):
            if is_expired() or branch not in _find_winding_branches(best.vertices, tuning):
                break
            trial = run.reroute_directly(best, branch)
            if trial is None or trial.metrics.score < tuning.hopeless * best.metrics.score:
                continue
            trial = run.optimize_locally(trial.vertices, tuning.edits, focus=tuning.focus)
            if trial is None or not is_feasible(trial) or estimate_value(trial) < min_value:
                continue
            max_turn_rad = _compute_turn_angles(best.vertices).sum() - tuning.least_gain
            if _compute_turn_angles(trial.vertices).sum() < max_turn_rad:
                best = trial
    return best


def _compute_turn_angles(vertices: Vertices) -> Floats:
    """Return the angle in radians by which a vehicle turns onto each new piece, at a bend or a fork."""
    parents = vertices[vertices["parent"]]
    is_counted = (vertices["kind"] > START) & (parents["kind"] > START) & ~vertices["existing"]
    return np.asarray(is_counted * abs(np.angle(vertices["heading"] * parents["heading"].conj())))


def _find_winding_branches(vertices: Vertices, tuning: SimplificationTuning) -> list[int]:
    """Return the targets and forks whose roads turn more than `tuning.least_turn`, in descending order."""
    turns, totals = _compute_turn_angles(vertices), np.zeros(len(vertices))
    for piece in np.flatnonzero(turns).tolist():
        totals[find_branch_end(vertices, piece)] += turns[piece]
    return [int(branch) for branch in np.argsort(-totals) if totals[branch] > tuning.least_turn]
