"""A plan's effect on third parties: other buildings on a dedicated approach, and footpaths."""

from collections import Counter

import numpy as np
import shapely

from cdgeo.arrays import Geometries
from cdgeo.network.measured import MeasuredNetwork
from cdgeo.site import Site
from cdgeo.site.messages import is_descriptive_name

MAX_ROAD_DISTANCE_M = 30.0  # a building farther from every road is assumed to have no vehicle traffic
MIN_BUILDING_AREA_M2 = 20.0  # the same holds for a smaller one, such as a kiosk or a bin store
AISLE_TOLERANCE_M = 1.0  # an aisle belongs to a car park within this distance
CAR_PARK_TAG = "amenity=parking"
UNNAMED_BUILDING, UNNAMED_CAR_PARK = "an unnamed building", "a car park"
PLURALS = {UNNAMED_BUILDING: "unnamed buildings", UNNAMED_CAR_PARK: "car parks"}


def list_dependent_buildings(site: Site, measured: MeasuredNetwork) -> list[str]:
    """List, for each target, the buildings and car parks reachable only via its dedicated approach."""
    snapped, roads = measured.snapped, measured.snapped.network
    names, geometries = _find_buildings_and_car_parks(site)
    is_reachable = snapped.find_reachable_edges()
    # no building is accessed from a new road
    edges = np.flatnonzero(is_reachable & ~roads.new & ~roads.separated)
    geometry_index, nearest = shapely.STRtree(roads.lines[edges]).query_nearest(
        geometries, MAX_ROAD_DISTANCE_M, all_matches=False
    )
    descriptions = []
    for leads_to in measured.metrics.leads_to:
        is_approach = leads_to & measured.metrics.is_dedicated
        without_approach = snapped.with_closed_edges(snapped.closed | is_approach)
        is_dependent = is_reachable & ~without_approach.find_reachable_edges()
        dependent = geometry_index[is_dependent[edges[nearest]]]
        dependent_names = [names[row] for row in dependent]
        aisles = shapely.multilinestrings(roads.lines[is_dependent & roads.car_park])
        if aisles and not shapely.dwithin(geometries[dependent], aisles, AISLE_TOLERANCE_M).any():
            dependent_names.append(UNNAMED_CAR_PARK)
        descriptions.append(_format_names(dependent_names))
    return descriptions


def count_footpath_crossings(site: Site, new_roads: Geometries) -> int:
    """Count the crossings of `new_roads` with the footpaths of `site`."""
    if "footpath" not in site.costly:
        return 0
    paths = site.costly.geometry[site.costly["footpath"]].union_all()
    crossings = shapely.get_parts(shapely.multilinestrings(new_roads).intersection(paths))
    pieces = shapely.multilinestrings(crossings[shapely.length(crossings) > 0])
    return int(shapely.get_num_geometries(shapely.line_merge(pieces)))


def _find_buildings_and_car_parks(site: Site) -> tuple[list[str], Geometries]:
    """Return names and outlines. A non-drivable exclusion is a building unless `osm_tag` says otherwise."""
    buildings = site.exclusions[~site.exclusions["drivable"] & (site.exclusions.area >= MIN_BUILDING_AREA_M2)]
    if "osm_tag" in buildings:
        buildings = buildings[buildings["osm_tag"].str.match("building|aeroway|$")]
    buildings = buildings[~buildings.representative_point().within(site.targets.union_all())]
    buildings = buildings[~buildings.intersects(site.targets[site.targets.area == 0].union_all())]
    areas = site.costly
    parking = areas[areas["osm_tag"] == CAR_PARK_TAG] if "osm_tag" in areas else areas[:0]
    names = [_get_display_name(name, UNNAMED_BUILDING) for name in buildings["name"]]
    names += [_get_display_name(name, UNNAMED_CAR_PARK) for name in parking["name"]]
    return names, np.append(buildings.geometry.to_numpy(), parking.geometry.to_numpy())


def _get_display_name(name: str, default: str) -> str:
    return name if is_descriptive_name(name) else default


def _format_names(names: list[str]) -> str:
    """Join the distinct `names`, followed by the counts of unnamed buildings and car parks."""
    counts = Counter(names)
    items = [name for name in counts if name not in PLURALS]
    for kind, plural in PLURALS.items():
        if counts[kind]:
            items.append(kind if counts[kind] == 1 else f"{counts[kind]} {plural}")
    return ", ".join(items)
