"""Select the branches to ruin, and the order in which to recreate them."""

import numpy as np

from cdgeo.arrays import Complexes, Ints, trace_predecessors
from cdgeo.model.objective import SCORE_OFFSET_M
from cdgeo.optimization.search.geometry.tree import INNER, NONE, ROOT, START, TARGET, UNUSED, Vertices
from cdgeo.optimization.search.moves.local_moves import Random
from cdgeo.optimization.search.objective import LossWeights
from cdgeo.optimization.search.tuning import RuinTuning

CONFLICT_M = 0.01  # the violation assumed for a separation conflict, whose size is not stored


def select_branches(vertices: Vertices, weights: LossWeights, tuning: RuinTuning, rng: Random) -> list[int]:
    """Select one fork, or a target that limits the score and the branches that may block it.

    Those are some neighbours, or the trunk section that passes it and that section's other branches.
    """
    inner = np.flatnonzero((vertices["kind"] == INNER) & ~vertices["pinned"])
    forks = inner[vertices["sibling"][vertices["child"][inner]] != NONE]
    if len(forks) and rng.random() < tuning.fork:
        return [_sample_slot(forks, rng)]
    targets = np.flatnonzero(vertices["kind"] == TARGET)
    exceeds_limit = (vertices["station"] > vertices["max_route"]) | (vertices["winding_excess"] > 0)
    violating = targets[exceeds_limit[targets]]
    score = vertices["warning_distance_m"][targets] / vertices["target_weight"][targets]
    if weights.speed_ratio and rng.random() < tuning.exposed[weights.offroad_first]:
        return _select_exposure_branches(vertices, targets, weights, tuning, rng)
    if len(violating) and rng.random() < tuning.too_far:
        first = _sample_slot(violating, rng)
    elif score.min() < weights.goal and rng.random() < tuning.weakest:
        first = int(targets[np.argmin(score - tuning.weak_noise * score.min() * rng.gumbel(size=len(score)))])
    else:
        first = _sample_slot(targets, rng)
    if (
        rng.random() < tuning.passing_trunk
        and (fork := _select_downstream_fork(vertices, first, tuning, rng)) != NONE
    ):
        selected = [*_collect_side_branches(vertices, fork, first, tuning, rng), fork]
    else:
        neighbour_count = int(rng.geometric(tuning.no_more)) - 1
        selected = [first, *select_neighbours(vertices, first, neighbour_count, tuning, rng)]
    return selected if rng.random() < 0.5 else rng.permutation(selected).tolist()


def select_avoid_points(
    vertices: Vertices, branches: list[int], tuning: RuinTuning, rng: Random
) -> dict[int, complex]:
    """Randomly select a point on a branch's previous route for it to avoid, which forces a new route.

    This applies to a single branch, or to a trunk, which avoids the point where another branch leaves it.
    """
    trunks = [branch for branch in branches if vertices["kind"][branch] == INNER]
    if len(branches) == 1 and rng.random() < tuning.avoid:
        return {branches[0]: sample_branch_point(vertices, branches[0], rng)}
    if len(branches) > 1 and trunks and rng.random() < tuning.trunk_avoids:
        deepest = max(trunks, key=lambda trunk: vertices["station"][trunk])
        other = int(rng.choice([branch for branch in branches if branch != deepest]))
        return {deepest: complex(_collect_branch_points(vertices, other)[-1])}
    return {}


def select_neighbours(
    vertices: Vertices, target: int, count: int, tuning: RuinTuning, rng: Random
) -> list[int]:
    """Return up to `count` attached targets whose dedicated approaches are near that of `target`."""
    others = np.flatnonzero((vertices["kind"] == TARGET) & (vertices["parent"] != NONE))
    others = others[others != target]
    if not count or not len(others):
        return []
    point = sample_branch_point(vertices, target, rng)
    nearest_first = np.argsort(abs(vertices["position"][others] - point), kind="stable")
    others = others[nearest_first[: tuning.neighbourhood]]
    distances = np.array([abs(_collect_branch_points(vertices, other) - point).min() for other in others])
    noise = rng.lognormal(0, tuning.gap_noise, len(others))
    sort_keys = (distances + tuning.gap_offset * distances.mean()) * noise
    return [int(other) for other in others[np.argsort(sort_keys)[:count]]]


def sample_branch_point(vertices: Vertices, i: int, rng: Random) -> complex:
    """Return a random point on the road that leads only to vertex `i`."""
    corners = _collect_branch_points(vertices, i)
    return complex(np.interp(rng.uniform(0, len(corners) - 1), np.arange(len(corners)), corners))


def order_detached_targets(vertices: Vertices, tuning: RuinTuning, rng: Random) -> list[int]:
    """Return the detached targets in ascending, descending or random order of distance from a start."""
    targets = np.flatnonzero((vertices["kind"] == TARGET) & (vertices["parent"] == NONE))
    starts = vertices["position"][(vertices["kind"] == START) & (vertices["parent"] == ROOT)]
    distance = abs(vertices["position"][targets, None] - starts).min(axis=1)
    sign = rng.choice(tuning.build_orders)
    sort_keys = sign * np.log(distance) + rng.normal(0, tuning.order_noise, len(targets))
    return [int(target) for target in targets[np.argsort(sort_keys)]]


def locate_max_violation(vertices: Vertices) -> complex:
    """Return the position of the vertex with the largest violation."""
    violation = (vertices["kind"] != UNUSED) * (
        vertices["violation"] + vertices["junction_violation"] + CONFLICT_M * (vertices["conflict"] != NONE)
    )
    return complex(vertices["position"][np.argmax(violation)])


def _select_exposure_branches(
    vertices: Vertices, targets: Ints, weights: LossWeights, tuning: RuinTuning, rng: Random
) -> list[int]:
    """Select a target with a low off-road score, the branch that exposes it, or both."""
    score = np.log(vertices["offroad"][targets] / vertices["target_weight"][targets] + SCORE_OFFSET_M)
    target = int(targets[np.argmin(score - weights.relative_softness * rng.gumbel(size=len(score)))])
    exposing_piece = int(vertices["exposing_piece"][target])
    branch = NONE if exposing_piece == NONE else find_branch_end(vertices, exposing_piece)
    kind = START if branch == NONE else vertices["kind"][branch]
    if kind == START or (kind == INNER and vertices["pinned"][branch]):
        return [target]
    includes_section = kind == INNER and rng.random() < tuning.exposing_trunk
    if includes_section and (section := _select_trunk_section(vertices, branch, tuning, rng)):
        return section
    if branch in trace_predecessors(vertices["parent"], target):
        return [branch]
    return [int(branch) for branch in rng.permutation([target, branch])[: rng.integers(1, 3)]]


def _select_trunk_section(vertices: Vertices, fork: int, tuning: RuinTuning, rng: Random) -> list[int]:
    """Return `fork`, or a fork below it, and the branches that would prevent rerouting its trunk."""
    *branch_vertices, upper = _collect_branch_vertices(vertices, fork)
    siblings = np.flatnonzero((vertices["parent"] == upper) & (vertices["slot"] != branch_vertices[-1]))
    side = find_branch_end(vertices, _sample_slot(siblings, rng)) if len(siblings) else NONE
    if side == NONE or vertices["kind"][side] != TARGET:
        return []
    deepest = _select_downstream_fork(vertices, side, tuning, rng)
    return [] if deepest == NONE else [deepest, *_collect_side_branches(vertices, deepest, side, tuning, rng)]


def _select_downstream_fork(vertices: Vertices, target: int, tuning: RuinTuning, rng: Random) -> int:
    """Return a fork further down the trunk from which `target` branches, or NONE."""
    *branch_vertices, i = _collect_branch_vertices(vertices, target)
    fork, is_trunk = NONE, (vertices["kind"] == INNER) & (vertices["slot"] != branch_vertices[-1])
    while len(children := np.flatnonzero((vertices["parent"] == i) & is_trunk)):
        i = _sample_slot(children, rng)
        if vertices["sibling"][vertices["child"][i]] != NONE and not vertices["pinned"][i]:
            fork = i
            if rng.random() < tuning.near_fork:
                break
    return fork


def _collect_side_branches(
    vertices: Vertices, fork: int, target: int, tuning: RuinTuning, rng: Random
) -> list[int]:
    """Return the branches off the path from `fork` toward the root, up to `target` or slightly beyond."""
    branches: list[int] = []
    parent, i = vertices["parent"], fork
    while parent[i] > ROOT and len(branches) < tuning.most_branches:
        siblings = np.flatnonzero(
            (parent == parent[i]) & (vertices["kind"] > START) & (vertices["slot"] != i)
        )
        if len(siblings) and target in branches and rng.random() < tuning.near_fork_above:
            break
        branches += [find_branch_end(vertices, int(sibling)) for sibling in siblings]
        i = parent[i]
    movable = [
        branch for branch in branches if vertices["kind"][branch] == TARGET or not vertices["pinned"][branch]
    ]
    return [target, *(branch for branch in movable if branch != target)]


def find_branch_end(vertices: Vertices, i: int) -> int:
    """Return the first fork or target at or below vertex `i`."""
    child, sibling = vertices["child"], vertices["sibling"]
    while child[i] != NONE and sibling[child[i]] == NONE:
        i = child[i]
    return int(i)


def _sample_slot(slots: Ints, rng: Random) -> int:
    return int(slots[rng.integers(len(slots))])  # `choice` is four times slower, and holds the GIL


def _collect_branch_points(vertices: Vertices, i: int) -> Complexes:
    return np.asarray(vertices["position"][_collect_branch_vertices(vertices, i)])


def _collect_branch_vertices(vertices: Vertices, i: int) -> list[int]:
    """Return the vertices from `i` back to the preceding fork or start."""
    parent, child, sibling = vertices["parent"], vertices["child"], vertices["sibling"]
    path = [i]
    while parent[i] > ROOT:
        i = parent[i]
        path.append(i)
        if sibling[child[i]] != NONE:
            break
    return path
