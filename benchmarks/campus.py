"""Write a generated campus: a jittered street grid with a building in each block, and trees between.

Usage: python benchmarks/campus.py FILE [TARGETS [ROADS [TREES]]]

The defaults give 16 targets and 230 roads. With 0 roads, the site is the default one without its roads.
"""

import math
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

BLOCK_M, JITTER_M, TREE_RADIUS_M = 90.0, 8.0, 1.5
HALF_BUILDING_M = (10.0, 22.0)
DEFAULT_ROAD_COUNT = 230


def write_campus(
    path: Path, target_count: int = 16, road_count: int = DEFAULT_ROAD_COUNT, tree_count: int = 0
) -> Path:
    """Write the site. Each target has a driveway, and dropped streets make the grid irregular."""
    rng, n_streets = np.random.default_rng(0), (road_count or DEFAULT_ROAD_COUNT) - target_count - 1
    side = math.ceil(math.sqrt(n_streets / 2)) + 1
    corners = BLOCK_M * np.dstack(np.mgrid[:side, :side]) + rng.uniform(-JITTER_M, JITTER_M, (side, side, 2))
    avenues = np.stack([corners[:-1], corners[1:]], axis=2).reshape(-1, 2, 2)
    cross_streets = np.stack([corners[:, :-1], corners[:, 1:]], axis=2).reshape(-1, 2, 2)
    is_kept = np.arange(len(cross_streets)) < side - 1  # the first row joins all the avenues
    is_kept[rng.permutation(np.flatnonzero(~is_kept))[: n_streets - len(avenues) - side + 1]] = True

    kerbs = ((corners[:-1, :-1] + corners[1:, :-1]) / 2).reshape(-1, 2)
    centres, half_sizes = kerbs + np.array([0, BLOCK_M / 2]), rng.uniform(*HALF_BUILDING_M, kerbs.shape)
    buildings = shapely.box(*(centres - half_sizes).T, *(centres + half_sizes).T)
    start = np.array([-BLOCK_M / 2, corners[0, side // 2, 1]])
    is_far = np.linalg.norm(centres - start, axis=1) > 2 * BLOCK_M
    target_indices = rng.permutation(np.flatnonzero(is_far))[:target_count]
    driveways = np.stack([kerbs, centres - half_sizes * (0, 1)], axis=1)[target_indices]
    entrance = [start, corners[0, side // 2]]
    lines = shapely.linestrings([*avenues, *cross_streets[is_kept], *driveways, entrance])

    low, high = -BLOCK_M / 2, (side - 0.5) * BLOCK_M
    tree_points = shapely.points(rng.uniform(0, high + low, (3 * tree_count, 2)))
    is_clear = shapely.distance(tree_points, shapely.union_all([*lines, *buildings])) > 4 * TREE_RADIUS_M
    tree_points = tree_points[is_clear][:tree_count]
    layers = {
        "boundary": [shapely.box(low, low, high, high)],
        "start": [shapely.Point(start)],
        "target": buildings[target_indices],
        "exclusion": [
            *np.delete(buildings, target_indices),
            *shapely.buffer(tree_points, TREE_RADIUS_M, quad_segs=2),
        ],
        "road": lines if road_count else [],
    }
    shapes = gpd.GeoSeries(
        [shape for geometries in layers.values() for shape in geometries], crs="EPSG:32632"
    )
    roles = [role for role, geometries in layers.items() for _ in geometries]
    gpd.GeoDataFrame({"role": roles}, geometry=shapes.translate(500_000, 5_000_000)).to_file(path)
    return path


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 5:
        sys.exit(__doc__)
    write_campus(Path(sys.argv[1]), *map(int, sys.argv[2:]))
