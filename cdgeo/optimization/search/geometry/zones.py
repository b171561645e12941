"""Warning distances with zones. A zone is existing road, in the tree or not, that no closure can divide."""

from cdgeo.jit import routine
from cdgeo.mesh.plane import norm
from cdgeo.optimization.search.geometry.tree import NONE, RoadTree, find_branch_start


@routine
def compute_zoned_warning_distance(tree: RoadTree, target: int) -> float:
    """Return the warning distance of `target` in a measured `tree`.

    The distance begins where the target's road last leaves a zone that intersects another road or contains a
    place. Any other zone is a shortcut: between the points where the road meets it, and from a start in it.
    """
    vertices, end = tree.vertices, tree.vertices[target]
    first = vertices[find_branch_start(vertices, target)]
    i, below = target, NONE
    min_distance, shortcut_m = end.warning_distance_m, 0.0
    while i != first.parent:
        piece = vertices[i]
        if piece.zone:
            is_same_zone = below != NONE and vertices[below].zone == piece.zone
            if is_same_zone and vertices[below].parent != i:
                reentry = vertices[below]
                shortcut_m += max(reentry.station - piece.station - norm(reentry.end - piece.end), 0.0)
            remaining_m = end.station - piece.station + piece.length_after_zone - shortcut_m
            if not is_same_zone and (piece.zone < 0 or _is_shared(tree, piece.zone, first.rank, end.rank)):
                return float(min(min_distance, remaining_m))
            min_distance, below = min(min_distance, piece.zone_entry_distance + remaining_m), i
        i = piece.parent
    return float(min(min_distance, end.warning_distance_m - shortcut_m))


@routine
def _is_shared(tree: RoadTree, zone: int, first_rank: int, last_rank: int) -> bool:
    """Return whether `zone` intersects a piece whose rank is outside `first_rank` to `last_rank`."""
    for rank in range(tree.counters[0].attached):
        if tree.vertices[tree.order[rank]].zone == zone and not first_rank <= rank <= last_rank:
            return True
    return False
