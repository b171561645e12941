"""Classification of OpenStreetMap elements by their tags."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from cdgeo import units
from cdgeo.errors import InputError
from cdgeo.site.readers.attributes.access import Tags, can_cars_pass, is_path_open_to_cars


class Tag(NamedTuple):
    """A key with one value, or with any value except "no"."""

    key: str
    value: str | None = None

    @classmethod
    def parse(cls, text: str) -> Tag:
        """Parse `text` as `key`, `key=*` or `key=value`."""
        key, _, value = map(str.strip, text.partition("="))
        if not re.fullmatch(r"[\w:.-]+", key):
            raise InputError(f"{text!r} is not an OpenStreetMap tag. Write it like barrier=fence or landuse.")
        return cls(key, None if value in ("", "*") else value)

    def matches(self, tags: Tags) -> bool:
        """Return whether an element's `tags` include this tag."""
        actual = tags.get(self.key)
        if actual is None:
            return False
        return actual != "no" if self.value is None else self.value in [actual, *actual.split(";")]

    def __str__(self) -> str:
        return self.key if self.value is None else f"{self.key}={self.value}"


def _make_tags(key: str, values: str) -> list[Tag]:
    return [Tag(key, value) for value in values.split()]


# Linear vehicle barriers. Unlike a fence, such a line closes a road that it crosses.
BARRIER_LINES = _make_tags(
    "barrier", "bollard block jersey_barrier guard_rail cable_barrier planter ditch yes"
)
# Structures that may have no `building` tag.
STRUCTURES = [
    *_make_tags(
        "man_made", "storage_tank silo bunker_silo gasometer water_tower tower cooling_tower chimney"
    ),
    *_make_tags("man_made", "clarifier reservoir_covered kiln lighthouse"),
    *_make_tags("power", "substation switchgear transformer generator"),
    *_make_tags("leisure", "swimming_pool"),
    *_make_tags("amenity", "fountain"),
    *_make_tags("military", "bunker"),
]
# The default exclusions, each with its width in metres where it is a line with no `width` tag.
EXCLUSIONS = {
    Tag("building"): 0.0,
    **dict.fromkeys(_make_tags("aeroway", "runway stopway"), 45.0),
    Tag("aeroway", "taxiway"): 23.0,
    Tag("aeroway", "taxilane"): 15.0,
    **dict.fromkeys(_make_tags("aeroway", "apron helipad terminal hangar"), 0.0),
    **dict.fromkeys(
        [*_make_tags("natural", "water coastline"), *_make_tags("landuse", "reservoir basin")], 0.0
    ),
    **dict.fromkeys(_make_tags("waterway", "river riverbank"), 15.0),
    Tag("waterway", "canal"): 10.0,
    Tag("waterway", "stream"): 3.0,
    **dict.fromkeys(_make_tags("railway", "rail light_rail narrow_gauge subway tram preserved"), 5.0),
    **dict.fromkeys(_make_tags("highway", "motorway trunk"), 15.0),
    Tag("highway", "primary"): 10.0,
    **dict.fromkeys(_make_tags("highway", "motorway_link trunk_link primary_link"), 7.0),
    **dict.fromkeys(_make_tags("leisure", "pitch playground"), 0.0),
    **dict.fromkeys([Tag("landuse", "cemetery"), Tag("amenity", "grave_yard")], 0.0),
    **dict.fromkeys(_make_tags("barrier", "fence wall hedge retaining_wall city_wall"), 0.0),
    **dict.fromkeys([*BARRIER_LINES, *STRUCTURES], 0.0),
}
# Exclusions that block road construction, but not a vehicle.
DRIVABLE_EXCLUSIONS = [
    *_make_tags("aeroway", "runway stopway taxiway taxilane apron helipad"),
    *_make_tags("leisure", "pitch playground"),
    *(tag for tag in EXCLUSIONS if tag.key == "highway"),
    Tag("railway", "tram"),
]
_INTERMITTENT = [Tag("intermittent"), Tag("seasonal")]
CAR_PARK = Tag("amenity", "parking")
COSTLY = [Tag("natural", "wood"), Tag("landuse", "forest"), Tag("leisure", "garden"), CAR_PARK]
# Pedestrian ways, each with its width in metres where it is a line with no `width` tag.
FOOTWAYS = {
    **dict.fromkeys(_make_tags("highway", "footway path steps"), 2.0),
    Tag("highway", "pedestrian"): 6.0,
}
RESPONDERS = [*_make_tags("amenity", "fire_station police"), Tag("emergency", "ambulance_station")]
GATES = _make_tags(
    "barrier", "gate lift_gate sliding_gate swing_gate sally_port toll_booth border_control entrance"
)
# Barriers that a car passes, unless their access tags say otherwise. Any other barrier stops it.
_PASSABLE = [
    *GATES,
    *_make_tags(
        "barrier", "bump_gate hampshire_gate sliding_beam bar checkpoint cattle_grid height_restrictor"
    ),
    *_make_tags("barrier", "kerb rope spikes sump_buster arch coupure"),
    *_make_tags("bollard", "rising"),
]
GROUNDS = [
    *_make_tags("aeroway", "aerodrome"),
    *_make_tags("amenity", "university college hospital prison"),
    *_make_tags("landuse", "military industrial port"),
    *_make_tags("power", "plant"),
    *_make_tags("man_made", "works water_works wastewater_plant"),
    Tag("military"),
]
_DRIVABLE = re.compile(
    "(motorway|trunk|primary|secondary|tertiary|unclassified|residential|living_street|service|road|track|"
    "busway|raceway)(_link)?"
)
_AREAS = [*map(Tag, ["building", "leisure"]), *_make_tags("waterway", "riverbank dock"), *GROUNDS]
LAND_KEYS = [*map(Tag, ["landuse", "natural", "water", "amenity", "aeroway", "man_made", "power", "tourism"])]
_PATHS = _make_tags("highway", "footway path pedestrian cycleway bridleway")
_LOOPS = [
    *map(Tag, ["highway", "railway", "waterway"]),
    *_make_tags("aeroway", "taxiway taxilane"),
    *_make_tags("natural", "coastline cliff tree_row"),
    *_make_tags("man_made", "embankment pipeline"),
]


def get_default_width(tags: Tags) -> float:
    """Return the width in metres of a line with no `width` tag; 0 for unlisted `tags`."""
    widths = EXCLUSIONS | FOOTWAYS
    return max((width for tag, width in widths.items() if tag.matches(tags)), default=0.0)


def parse_width_tag(tags: Tags) -> float | None:
    """Parse the `width` tag, such as 45, 7,5, 150 ft or 12'6", into metres."""
    text = re.sub(r"(?<=\d),(?=\d)", ".", tags.get("width", "").split(";")[0].strip())
    if imperial := re.fullmatch(r"(\d+(?:\.\d+)?)'\s*(?:(\d+)\")?", text):
        text = f"{float(imperial[1]) + float(imperial[2] or 0) / 12}ft"
    try:
        return units.parse_length(text) or None
    except InputError:
        return None


def has_any_tag(tags: Tags, filters: Iterable[Tag]) -> bool:
    """Return whether `tags` match any tag in `filters`."""
    return any(tag.key in tags and tag.matches(tags) for tag in filters)


def is_area(tags: Tags) -> bool:
    """Return whether a closed way with `tags` is a polygon, as opposed to a closed line."""
    if "area" in tags:
        return tags["area"] != "no"
    is_only_fence = Tag("barrier").matches(tags) and not has_any_tag(tags, LAND_KEYS)
    return has_any_tag(tags, _AREAS) or not (is_only_fence or has_any_tag(tags, _LOOPS))


def is_underground(tags: Tags) -> bool:
    """Return whether an element with `tags` is underground, so that a road can pass over it."""
    is_tunnel = tags.get("tunnel", "no") not in ("no", "building_passage")
    return is_tunnel or tags.get("location") == "underground" or tags.get("parking") == "underground"


def is_overhead(tags: Tags) -> bool:
    """Return whether a vehicle passes under the element. A building's `layer` is only rendering order."""
    if "building" in tags:
        return tags["building"] == "bridge" or Tag("bridge").matches(tags)
    is_raised = bool(re.fullmatch(r"\+?[1-9]\d*", tags.get("layer", ""))) and "barrier" not in tags
    is_elevated = Tag("bridge").matches(tags) or tags.get("location") == "overhead"
    return is_elevated or (is_raised and not Tag("embankment").matches(tags))


def can_be_crossed(tags: Tags, causes: list[Tag]) -> bool:
    """Return whether a vehicle can cross an element that is an exclusion because of the tags `causes`."""
    is_dry = has_any_tag(tags, _INTERMITTENT)
    is_embedded = Tag("embedded").matches(tags)  # rails that are set in a street
    return is_overhead(tags) or all(
        tag in DRIVABLE_EXCLUSIONS
        or (is_dry and (tag.key == "waterway" or tag == Tag("natural", "water")))
        or (is_embedded and tag.key == "railway")
        or (tag in BARRIER_LINES and not is_car_barrier(tags))
        for tag in causes
    )


def is_canopy(tags: Tags) -> bool:
    """Return whether a building is a roof with no walls, which a road can pass under."""
    return tags.get("building") == "roof"


def is_car_barrier(tags: Tags) -> bool:
    """Return whether a barrier with `tags` closes its road to cars. A rising bollard is a gate."""
    return Tag("barrier").matches(tags) and not can_cars_pass(tags, default=has_any_tag(tags, _PASSABLE))


def is_drivable(tags: Tags) -> bool:
    """Return whether a way or an area with `tags` is a road, or a path that is open to cars."""
    if "highway" not in tags:
        return False
    return bool(_DRIVABLE.fullmatch(tags["highway"])) or (
        has_any_tag(tags, _PATHS) and is_path_open_to_cars(tags)
    )


def classify_road(tags: Tags) -> str:
    """Return the class of a drivable way. A path that is open to cars counts as a service road."""
    return "service" if has_any_tag(tags, _PATHS) else tags["highway"]
