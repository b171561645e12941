"""Exclusions, high-cost areas and target candidates, from features in local metres."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cdgeo.errors import emit_warning
from cdgeo.site.osm import tags as tagging
from cdgeo.site.osm.closures import NODE_TOLERANCE_M, find_closures
from cdgeo.site.osm.features import filter_by_tags
from cdgeo.site.osm.roads import select_drivable_ways
from cdgeo.site.osm.tags import BARRIER_LINES, COSTLY, EXCLUSIONS, FOOTWAYS, GATES, STRUCTURES, Tag
from cdgeo.site.readers.attributes.access import Tags

SITE_MARGIN_M = 30  # features this near the boundary belong to the site
_EXCLUSION_MARGIN_M = 15  # half the widest road
_OPENING_WIDTH_M = 10
_FOOTWAY_FACTOR = 6.0  # a crossing costs about 10 m of road, and following a path is never cheap


def find_exclusions(
    features: gpd.GeoDataFrame, boundary: shapely.Geometry, add_tags: list[Tag], drop_tags: list[Tag]
) -> gpd.GeoDataFrame:
    """Return the exclusions, with lines buffered and openings at gates, crossings and bridges."""
    _warn_unmatched_tags(features, add_tags, drop_tags)
    obstacles = _find_obstacles(features, add_tags, drop_tags)
    footprints = map(_build_footprint, obstacles.geometry, obstacles["tags"], obstacles["cause"], strict=True)
    geometries = np.array(list(footprints), object)
    ways = select_drivable_ways(features.drop(obstacles.index))
    at_grade = ways.loc[[_is_at_grade(tags) for tags in ways["tags"]]]
    closures = find_closures(features, at_grade, drop_tags).buffer(NODE_TOLERANCE_M).union_all()
    road_union = at_grade.union_all()
    gates = filter_by_tags(features, GATES).union_all()
    bridge_ways = filter_by_tags(ways, [Tag("bridge")])
    bridges = bridge_ways.buffer(_OPENING_WIDTH_M / 2, cap_style="square").union_all()
    for row, (original, cause) in enumerate(zip(obstacles.geometry, obstacles["cause"], strict=True)):
        opening = shapely.Polygon() if cause.key == "building" or cause in STRUCTURES else bridges
        if cause.key == "barrier":
            nearby_gates = gates.intersection(geometries[row].buffer(_OPENING_WIDTH_M / 2, 1))
            roads = geometries[row].intersection(road_union)
            opening = nearby_gates.union(roads.difference(closures) if cause in BARRIER_LINES else roads)
            opening = opening.buffer(_OPENING_WIDTH_M / 2)
        elif cause.key == "railway":
            opening = bridges.union(original.intersection(road_union).buffer(_OPENING_WIDTH_M / 2))
        if geometries[row].intersects(opening):
            geometries[row] = geometries[row].difference(opening)
    clip_area = boundary.buffer(_EXCLUSION_MARGIN_M)
    shapely.prepare(clip_area)
    is_building = np.array(["building" in tags for tags in obstacles["tags"]], bool)
    needs_clip = ~shapely.contains(clip_area, geometries) & ~is_building
    geometries[needs_clip] = shapely.intersection(geometries[needs_clip], clip_area)
    return obstacles.set_geometry(geometries, crs=features.crs)[shapely.intersects(clip_area, geometries)]


def find_costly_areas(
    features: gpd.GeoDataFrame, boundary: shapely.Geometry, add_tags: list[Tag], drop_tags: list[Tag]
) -> gpd.GeoDataFrame:
    """Return the woods, gardens, car parks and footways that are not exclusions."""
    paths = filter_by_tags(features, list(FOOTWAYS))
    paths = paths.loc[[_is_at_grade(tags) and tags.get("indoor", "no") == "no" for tags in paths["tags"]]]
    widths = [tagging.parse_width_tag(tags) or tagging.get_default_width(tags) for tags in paths["tags"]]
    margins = np.where(paths.area > 0, 0.0, widths) / 2
    paths = paths.set_geometry(paths.buffer(margins, 1)).assign(footpath="yes", factor=_FOOTWAY_FACTOR)
    areas = filter_by_tags(features[features.area > 0], COSTLY).drop(paths.index, errors="ignore")
    causes = [next(str(tag) for tag in COSTLY if tag.matches(tags)) for tags in areas["tags"]]
    costly = pd.concat([areas.assign(osm_tag=causes), paths])
    excluded_tags = [Tag("building"), *add_tags, *drop_tags]
    is_open = [
        not (tagging.has_any_tag(row_tags, excluded_tags) or tagging.is_underground(row_tags))
        for row_tags in costly["tags"]
    ]
    costly = costly.loc[is_open]
    costly = costly.set_geometry(costly.intersection(boundary.buffer(_EXCLUSION_MARGIN_M)))
    return costly[costly.intersection(boundary).area > 0]


def find_target_candidates(features: gpd.GeoDataFrame, boundary: shapely.Geometry) -> gpd.GeoDataFrame:
    """Return the buildings that intersect `boundary`, named and large ones first, each with a `remark`."""
    buildings = filter_by_tags(
        features, [Tag("building"), Tag("aeroway", "terminal"), Tag("aeroway", "hangar")]
    )
    buildings = buildings[buildings.intersects(boundary)]
    order = np.lexsort([-buildings.area, buildings["name"] == ""])
    return buildings.assign(remark=[f"{area:,.0f} m²" for area in buildings.area]).iloc[order]


def _warn_unmatched_tags(features: gpd.GeoDataFrame, add_tags: list[Tag], drop_tags: list[Tag]) -> None:
    for tag in drop_tags:
        used = filter_by_tags(features, [*EXCLUSIONS, *add_tags, *COSTLY, Tag("barrier"), Tag("highway")])
        if filter_by_tags(used, [tag]).empty:
            emit_warning(f"--drop-tag {tag} matches none of the site's exclusions.")
    for tag in add_tags:
        if filter_by_tags(features, [tag]).empty:
            emit_warning(f"--add-tag {tag} matches nothing at the site.")


def _find_obstacles(
    features: gpd.GeoDataFrame, add_tags: list[Tag], drop_tags: list[Tag]
) -> gpd.GeoDataFrame:
    """Return the blocking features, each with the responsible tag in the column `cause`.

    A fenced drivable area has two rows, the area and the fence, since a vehicle may pass its gate.
    """
    matches = filter_by_tags(features, [*EXCLUSIONS, *add_tags])
    rows, causes, drivable = [], [], []
    for row, (geometry, tags) in enumerate(zip(matches.geometry, matches["tags"], strict=True)):
        matched = _list_blocking_tags(tags, add_tags, drop_tags)
        if geometry.geom_type == "Point":  # a tank of unknown size, or a bollard, which is a closure
            matched = [tag for tag in matched if tag in add_tags or tag not in [*STRUCTURES, *BARRIER_LINES]]
        area_tags = [tag for tag in matched if tag.key != "barrier"]
        is_fenced = area_tags and area_tags != matched and tagging.can_be_crossed(tags, area_tags)
        for part in filter(None, [area_tags, matched[len(area_tags) :]] if is_fenced else [matched]):
            rows.append(row)
            causes.append(part[0])
            drivable.append("yes" if tagging.can_be_crossed(tags, part) else None)
    cause = pd.Series(causes, dtype=object).to_numpy()
    return matches.iloc[rows].assign(cause=cause, osm_tag=list(map(str, causes)), drivable=drivable)


def _list_blocking_tags(tags: Tags, add_tags: list[Tag], drop_tags: list[Tag]) -> list[Tag]:
    """Return the tags that make an element an exclusion. Dropping a fence keeps the area inside it."""
    if tagging.is_underground(tags) or (tagging.is_canopy(tags) and not tagging.has_any_tag(tags, add_tags)):
        return []
    matched = [tag for tag in [*EXCLUSIONS, *add_tags] if tag.matches(tags)]
    dropped = {tag.key for tag in drop_tags if tag.matches(tags)}
    if dropped - {"barrier"}:
        return [tag for tag in matched if tag.key == "barrier" and "barrier" not in dropped]
    return sorted((tag for tag in matched if tag.key not in dropped), key=lambda tag: tag.key == "barrier")


def _is_at_grade(tags: Tags) -> bool:
    return not (Tag("bridge").matches(tags) or tagging.is_underground(tags))


def _build_footprint(geometry: shapely.Geometry, tags: Tags, cause: Tag) -> shapely.Geometry:
    is_land_use = tagging.has_any_tag(tags, [*tagging.LAND_KEYS, Tag("leisure"), Tag("highway")])
    is_thick_barrier = tags.get("area") == "yes" and tags.get("barrier") != "fence" and not is_land_use
    if geometry.area > 0 and cause.key == "barrier" and not is_thick_barrier:
        return geometry.boundary  # the fence round the area blocks, not the land use within
    if geometry.area > 0 and tags.get("natural") == "coastline":
        return geometry.boundary  # the outline of an island, not of water
    if shapely.get_dimensions(geometry) != 1:
        return geometry
    width_m = tagging.parse_width_tag(tags) or tagging.get_default_width(tags)
    cap = "flat" if tags.get("aeroway") in ("runway", "stopway") or "waterway" in tags else "round"
    return geometry.buffer(width_m / 2, quad_segs=4, cap_style=cap) if width_m else geometry
