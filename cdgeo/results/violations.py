"""The road rule violations of a proposal, as a layer and as text."""

import geopandas as gpd
import shapely

from cdgeo.assessment.assess import Assessment
from cdgeo.optimization.rules import RoadRules
from cdgeo.optimization.verify import Violation
from cdgeo.results.landmarks import LandmarkIndex

VIOLATION_TEMPLATES = {
    "width": "has no room for its width of {0.width:g} m, as it meets an obstacle or leaves the site",
    "min_radius": "bends more tightly than a radius of {0.min_radius:g} m",
    "max_grade": "is steeper than {0.max_grade:.0%}",
    "separation": "comes within {0.separation:g} m of another route",
    "standoff": "comes within {0.standoff:g} m of a target that it does not serve alone",
    "junction_angle": "meets another at under {0.junction_angle:g}°, or at a junction of over four",
    "junction_spacing": "has a junction within {0.junction_spacing:g} m of another",
    "max_detour": "is on a route of over {0.max_detour:g} times the shortest",
    "max_winding": "winds over {0.max_winding:g} times as far as it need",
}


def describe_violation(violation: Violation, rules: RoadRules, landmarks: LandmarkIndex) -> str:
    """Return the text that follows a road's id, such as "is steeper than 10%, just north of Library"."""
    description = VIOLATION_TEMPLATES[violation.rule].format(rules)
    return f"{description}, {landmarks.describe_position(violation.location)}"


def build_violations_layer(
    assessment: Assessment, violations: list[Violation], rules: RoadRules, landmarks: LandmarkIndex
) -> gpd.GeoDataFrame:
    """Return a point for each of `violations`, with its rule, road id and description."""
    roads, points = assessment.measured.snapped.network, gpd.GeoSeries([each.location for each in violations])
    ids = assessment.road_ids[roads.new][shapely.STRtree(roads.lines[roads.new]).nearest(points)]
    descriptions = [
        f"{road} {describe_violation(violation, rules, landmarks)}."
        for road, violation in zip(ids, violations, strict=True)
    ]
    fields = {"rule": [violation.rule for violation in violations], "road": ids, "description": descriptions}
    return gpd.GeoDataFrame(fields, geometry=points).astype(dict.fromkeys(fields, str))
