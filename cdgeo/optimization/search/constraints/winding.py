"""The winding limit: a new section of dedicated approach over the shortest road between its endpoints.

The search estimates that shortest road as the greater of the Euclidean distance and, for a section that
ends at its target, the distance around obstacles to the nearest door. Both are lower bounds, so the rule
holds.
"""

import math

from cdgeo.jit import routine
from cdgeo.mesh.plane import norm
from cdgeo.optimization.search.geometry.door_distances import DoorDistanceRasters, look_up_door_distance
from cdgeo.optimization.search.geometry.tree import START, RoadTree, Vertices, is_fork
from cdgeo.optimization.search.params import PARAMS


@routine
def update_winding_excess(tree: RoadTree, door_distances: DoorDistanceRasters, limit: float) -> None:
    """Set each target's `winding_excess`: the metres by which its road's new sections exceed `limit`."""
    vertices = tree.vertices
    # The loss starts to rise at this ratio, so that layouts converge within `limit`.
    soft_limit = 1 + PARAMS.limits.winding_fraction * (limit - 1)
    for target in range(tree.first_target, tree.first_inner if limit < math.inf else 0):
        i, last, length = target, target, 0.0
        vertices[target].winding_excess = vertices[target].soft_winding_excess = 0.0
        while i == target or not _is_start_or_fork(vertices, i):
            length, i = length + vertices[i].length, vertices[i].parent
            if _is_start_or_fork(vertices, i) or vertices[i].existing != vertices[last].existing:
                shortest = norm(vertices[last].position - vertices[i].position)
                if last == target:
                    row = target - tree.first_target
                    shortest = max(shortest, look_up_door_distance(door_distances, row, vertices[i].position))
                if not vertices[last].existing:
                    vertices[target].winding_excess += max(length - limit * shortest, 0.0)
                    vertices[target].soft_winding_excess += max(length - soft_limit * shortest, 0.0)
                last, length = i, 0.0


@routine
def _is_start_or_fork(vertices: Vertices, i: int) -> bool:
    return bool(vertices[i].kind == START or is_fork(vertices, i))
