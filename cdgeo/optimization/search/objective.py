"""The loss that the search minimises, in metres:

    cost term + shape term + total target weight × (softness × limits − primary score − secondary term)

The score terms are a smooth form of the objective value: near a given primary score, its logarithm grows
as the primary score plus a weight times the logarithm of the secondary score. Each minimum is a soft
minimum, so that every low-scoring target contributes. Each limit is a steep penalty, so that a layout
converges just inside it. A new term is one routine here.
"""

import math
from typing import NamedTuple

from cdgeo.jit import routine
from cdgeo.jit.references import pass_by_reference
from cdgeo.model.objective import SCORE_OFFSET_M
from cdgeo.optimization.search.geometry.tree import RoadTree, Vertex, Vertices
from cdgeo.optimization.search.params import PARAMS

MAX_EXPONENT, MIN_EXPONENT = PARAMS.limits.max_exponent, PARAMS.limits.min_exponent
WALL_DISCOUNT = PARAMS.doors.discount_factor


@pass_by_reference
class LossWeights(NamedTuple):
    """The weights of the loss terms, for one round of the search."""

    budget: float
    goal: float  # a primary score above this does not reduce the loss
    min_score: float  # lower bound on the on-road score
    softness: float  # metres of primary score over which the minimum and the limits are smoothed
    relative_softness: float  # the same as a fraction, for the secondary score
    margin: float  # softnesses inside a limit at which its term has slope 1
    cost_weight: float  # per metre of road within the budget
    shape_weight: float  # per metre of the penalties in `penalties`
    secondary_weight: float  # metres of primary score equivalent to an e-fold secondary score
    offroad_first: bool
    speed_ratio: float  # on-road speed / off-road speed; 0 if the off-road score is not optimised
    max_offroad_score: float  # a higher off-road score is not computed


@routine
def compute_loss(tree: RoadTree, weights: LossWeights, cost: float, penalty: float) -> float:
    """Return the loss of a measured `tree`, given its total `cost` and `penalty`."""
    targets, total_weight = tree.vertices[tree.first_target : tree.first_inner], 0.0
    for target in targets:
        total_weight += target.target_weight
    budget_term = _compute_limit_term((cost - weights.budget) / total_weight, weights)
    limits = _sum_target_limit_terms(targets, weights) + budget_term
    secondary_term = weights.secondary_weight * _compute_log_secondary_score(targets, weights)
    scores = _compute_primary_score(targets, weights) + secondary_term
    return (
        weights.cost_weight * cost
        + weights.shape_weight * penalty
        + total_weight * (weights.softness * limits - scores)
    )


@routine
def compute_min_metrics(tree: RoadTree) -> tuple[float, float, float]:
    """Return the minimum over the targets of the score, the off-road score and the limit slack."""
    score = offroad = slack = math.inf
    for target in tree.vertices[tree.first_target : tree.first_inner]:
        score = min(score, target.warning_distance_m / target.target_weight)
        offroad = min(offroad, target.offroad / target.target_weight)
        slack = min(slack, target.max_route - target.station)
        slack = min(slack, -target.winding_excess) if target.winding_excess else slack
    return score, offroad, slack


@routine
def _compute_primary_score(targets: Vertices, weights: LossWeights) -> float:
    """Return the log-sum-exp minimum of `weights.goal` and the primary scores of `targets`."""
    minimum = weights.goal
    for target in targets:
        minimum = min(minimum, _compute_target_score(target, weights.offroad_first))
    total = _compute_exp((minimum - weights.goal) / weights.softness)
    for target in targets:
        score = _compute_target_score(target, weights.offroad_first)
        total += _compute_exp((minimum - score) / weights.softness)
    return minimum - weights.softness * math.log(total)


@routine
def _compute_log_secondary_score(targets: Vertices, weights: LossWeights) -> float:
    """Return the log-sum-exp minimum of the logarithms of the secondary scores of `targets`."""
    if weights.secondary_weight == 0:
        return 0.0
    minimum, total = math.inf, 0.0
    for target in targets:
        minimum = min(minimum, _compute_secondary_score(target, weights))
    for target in targets:
        score = _compute_secondary_score(target, weights)
        total += _compute_exp((1 - score / minimum) / weights.relative_softness)
    return math.log(minimum) - weights.relative_softness * math.log(total)


@routine
def _compute_target_score(target: Vertex, offroad: bool) -> float:
    """Return the on-road or `offroad` score of `target`. Road along its own wall is discounted."""
    on_road = target.warning_distance_m - WALL_DISCOUNT * target.along_wall
    return float((target.soft_offroad if offroad else on_road) / target.target_weight)


@routine
def _compute_secondary_score(target: Vertex, weights: LossWeights) -> float:
    return max(_compute_target_score(target, not weights.offroad_first) + SCORE_OFFSET_M, SCORE_OFFSET_M / 2)


@routine
def _sum_target_limit_terms(targets: Vertices, weights: LossWeights) -> float:
    """Sum the penalties for each target's detour limit, winding limit and `weights.min_score`."""
    total = 0.0
    for target in targets:
        total += _compute_limit_term(target.station - target.max_route, weights)
        # This term is 0 below its limit, as a smooth one would also penalise every short section.
        slope = math.exp(weights.margin) / max(target.target_weight, PARAMS.limits.min_target_weight)
        total += slope * target.soft_winding_excess / weights.softness
        if weights.min_score:
            score = target.warning_distance_m / target.target_weight
            total += _compute_limit_term(weights.min_score - score, weights)
    return total


@routine
def _compute_limit_term(excess_m: float, weights: LossWeights) -> float:
    """Return a penalty that grows exponentially with `excess_m`, and linearly above `MAX_EXPONENT`."""
    x = excess_m / weights.softness + weights.margin
    return _compute_exp(x) if x < MAX_EXPONENT else math.exp(MAX_EXPONENT) * (1 + x - MAX_EXPONENT)


@routine
def _compute_exp(x: float) -> float:
    return math.exp(x) if x > MIN_EXPONENT else 0.0
