"""The upper bound on a site's score: the minimum of the individual bounds."""

import logging
import math

from cdgeo.arrays import ROUNDING_TOLERANCE
from cdgeo.model.costs import compute_cost_limit
from cdgeo.optimization.bounds.bends import compute_radius_bound
from cdgeo.optimization.bounds.bottlenecks import compute_bottleneck_bound, compute_door_bound
from cdgeo.optimization.bounds.trunk import compute_trunk_bound
from cdgeo.optimization.preprocessing import PreprocessedProblem

logger = logging.getLogger(__name__)


def compute_site_upper_bound(preprocessed: PreprocessedProblem, budget: float, score: float = 0.0) -> float:
    """Return an upper bound on the score of any layout that satisfies `budget` and the rules.

    The expensive bounds are skipped if `score`, an achieved value, reaches the basic bound.
    """
    bound = compute_basic_bound(preprocessed, budget)
    if preprocessed.mesh.existing.any() or math.isclose(score, bound, rel_tol=1e-3):
        return bound
    bound = min(bound, compute_radius_bound(preprocessed), compute_door_bound(preprocessed))
    bound = min(bound, compute_bottleneck_bound(preprocessed, bound))
    if math.isinf(budget):
        return bound
    starts = preprocessed.mesh.xy[preprocessed.mesh.starts]
    max_length_m = _compute_max_road_length(preprocessed, budget)
    return compute_trunk_bound(
        starts, preprocessed.door_geometries, preprocessed.problem.target_weights, max_length_m, bound
    )


def compute_basic_bound(preprocessed: PreprocessedProblem, budget: float) -> float:
    """Return the smaller of the detour bound and the road length for `budget` over the total weight."""
    weights = preprocessed.problem.target_weights
    detour_bounds = (preprocessed.rules.max_detour or math.inf) * preprocessed.shortest_route_m / weights
    return float(min(_compute_max_road_length(preprocessed, budget) / weights.sum(), detour_bounds.min()))


def validate_upper_bound(upper_bound: float | None, score: float, metric_name: str) -> float | None:
    """Return `upper_bound`. If `score` exceeds it, log an error and return None."""
    if upper_bound is None or score <= upper_bound * (1 + ROUNDING_TOLERANCE) + ROUNDING_TOLERANCE:
        return upper_bound and max(upper_bound, score)
    logger.error(
        "The %s of %.1f is above its upper bound of %.1f, so no upper bound is reported. "
        "This is a bug in cdgeo. The plan itself was verified.",
        metric_name,
        score,
        upper_bound,
    )
    return None


def _compute_max_road_length(preprocessed: PreprocessedProblem, budget: float) -> float:
    """Return the maximum road length in metres of a layout within `budget`."""
    problem, mesh = preprocessed.problem, preprocessed.mesh
    factor, reuse_cost = problem.terrain.factor, problem.reuse_cost
    new_m = compute_cost_limit(budget) / (factor.values.min() if factor else 1.0)
    if not mesh.existing.any() or reuse_cost >= 1:
        return float(new_m)
    existing_m = problem.terrain.measure_lines(problem.site.roads.geometry.to_numpy()).length.sum()
    affordable_m = new_m / reuse_cost if reuse_cost else math.inf
    reused_m = min(max(existing_m, mesh.length[mesh.existing].sum()), affordable_m)
    return float(new_m + (1 - reuse_cost) * reused_m)
