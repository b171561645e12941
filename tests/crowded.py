"""Seeded crowded sites.

Each has buildings, fences with narrow gaps, 1 to 20 targets and 1 to 3 gates, and is 200 m to 10 km across.
"""

import geopandas as gpd
import numpy as np
import shapely
from shapely import affinity

import cdgeo

CRS = "EPSG:32633"
ORIGIN = (500_000, 5_000_000)
ROAD_WIDTH_M = 6.0


def generate_crowded_site(seed, *, extent_m=None, n_targets=None):
    """Return a site on which a road of the default width can reach every target from some start."""
    rng = np.random.default_rng(seed)
    extent_m = extent_m or 200 * 50 ** rng.random()
    n_targets = n_targets or int(rng.integers(1, min(20, extent_m // 30) + 1))
    angles = np.linspace(0, 2 * np.pi, 9, endpoint=False) + rng.uniform(0, 0.5, 9)
    radii = extent_m / 2 * rng.uniform(0.75, 1.0, 9)
    boundary = shapely.Polygon(np.c_[radii * np.cos(angles), radii * np.sin(angles) * rng.uniform(0.6, 1)])
    start_fractions = rng.random() + np.arange(rng.integers(1, 4)) / 3 - 1
    starts = boundary.buffer(-1).exterior.interpolate(start_fractions, normalized=True)

    buildings = _generate_buildings(rng, boundary, starts, extent_m)
    fences = [_generate_fence(rng, boundary, extent_m) for _ in range(rng.integers(0, 5))]
    fences = [fence for fence in fences if fence.distance(shapely.multipoints(starts)) > 2 * ROAD_WIDTH_M]
    free_area = boundary.difference(shapely.union_all([*buildings, *fences]).buffer(ROAD_WIDTH_M / 2 + 0.3))
    parts = shapely.get_parts(free_area)
    free_area = shapely.union_all(parts[shapely.distance(parts, shapely.multipoints(starts)) == 0])

    targets = []
    min_separation_m = min(0.04, 0.3 / np.sqrt(n_targets)) * extent_m
    for _ in range(50 * n_targets):
        is_point = rng.random() < 0.3
        candidate = _sample_point(rng, free_area) if is_point else buildings[rng.integers(len(buildings))]
        is_separated = shapely.distance(candidate, [*targets, *starts]).min() > min_separation_m
        is_usable = len(targets) < n_targets and is_separated
        if is_usable and candidate.distance(free_area) < ROAD_WIDTH_M / 2 + 0.4:
            targets.append(candidate)
    exclusions = [*(building for building in buildings if building not in targets), *fences]

    def build_layer(prefix, shapes):
        names = [f"{prefix} {i + 1}" for i in range(len(shapes))]
        frame = gpd.GeoDataFrame({"name": names}, geometry=list(shapes))
        return frame.set_geometry(frame.translate(*ORIGIN), crs=CRS) if len(frame) else None

    return cdgeo.Site(
        boundary=build_layer("Boundary", [boundary]),
        exclusions=build_layer("Obstacle", exclusions),
        starts=build_layer("Gate", starts),
        targets=build_layer("Target", targets),
    )


def _generate_buildings(rng, boundary, starts, extent_m):
    """Place random rectangles over 10 to 25% of `boundary`, in districts that each have one bearing."""
    size_m = 14 * (extent_m / 200) ** 0.65
    centres = shapely.get_coordinates([_sample_point(rng, boundary) for _ in range(5)])
    bearings, remaining_area = rng.uniform(0, 90, 5), rng.uniform(0.1, 0.25) * boundary.area
    buildings = []
    for _ in range(1500):
        district = rng.integers(5)
        x, y = rng.normal(centres[district], extent_m / 6)
        box = shapely.box(x, y, *((x, y) + size_m * rng.uniform(0.5, 2, 2)))
        box = affinity.rotate(box, bearings[district])
        gap_m = rng.uniform(0, 20)
        if (
            boundary.contains(box)
            and not shapely.dwithin(box, buildings, gap_m).any()
            and box.distance(shapely.multipoints(starts)) > 15
        ):
            buildings.append(box)
            if (remaining_area := remaining_area - box.area) < 0:
                break
    return buildings


def _generate_fence(rng, boundary, extent_m):
    """Return a fence that may span the site, with one to three gaps of 7 to 20 m."""
    centre, half_length_m = _sample_point(rng, boundary), extent_m * rng.uniform(0.1, 0.6)
    line = shapely.LineString([(centre.x - half_length_m, centre.y), (centre.x + half_length_m, centre.y)])
    line = affinity.rotate(line, rng.uniform(0, 180)).intersection(boundary)
    gaps = line.interpolate(rng.uniform(0.1, 0.9, rng.integers(1, 4)), normalized=True)
    return line.difference(shapely.union_all(shapely.buffer(gaps, rng.uniform(3.5, 10, len(gaps)))))


def _sample_point(rng, area):
    while not area.contains(point := shapely.Point(rng.uniform(*np.reshape(area.bounds, (2, 2))))):
        pass
    return point
