"""Car access and direction of travel, from OpenStreetMap's hierarchy of access tags.

Ambiguous tags allow access. That is conservative, because it gives a shorter warning time.
"""

from collections.abc import Mapping

type Tags = Mapping[str, str]

CAR_KEYS = ("motorcar", "motor_vehicle", "vehicle")  # each overrides the next, and all override `access`
_HIERARCHY = (*CAR_KEYS, "access")
_DIRECTIONS = ("forward", "backward")
_ONEWAY_KEYS = (*(f"oneway:{key}" for key in CAR_KEYS), "oneway")
_WIDER_VEHICLES = ("hgv", "goods", "bus", "psv", "taxi", "emergency", "agricultural")
_PROHIBITED_DIRECTION = {
    **dict.fromkeys(["yes", "true", "1"], "backward"),
    "-1": "forward",
    "reverse": "forward",
}
# Every tag key that this module reads.
ACCESS_KEYS = (
    *(key + suffix for key in _HIERARCHY for suffix in ("", ":forward", ":backward", ":conditional")),
    *_ONEWAY_KEYS,
    "oneway:conditional",
    *_WIDER_VEHICLES,
)


def can_cars_pass(tags: Tags, *, default: bool) -> bool:
    """Return whether `tags` allow cars in at least one direction, or `default` if they do not specify.

    `access=no` alone gives `default`: it excludes the public, and is common on a site's roads and gates.
    """
    rules = [_find_access_rule(tags, direction) for direction in _DIRECTIONS]
    return any(default if rule in ("", "access=no") else not rule.endswith("=no") for rule in rules)


def is_path_open_to_cars(tags: Tags) -> bool:
    """Return whether `tags` allow cars on a footway. There, `access` applies to pedestrians."""
    car_tags = {key: value for key, value in tags.items() if key.startswith(CAR_KEYS)}
    return can_cars_pass(car_tags, default=False)


def is_road_closed(tags: Tags) -> bool:
    """Return whether `tags` close a road to cars and to all of `_WIDER_VEHICLES`."""
    allows_wider_vehicle = any(tags.get(key, "no") != "no" for key in _WIDER_VEHICLES)
    return not (allows_wider_vehicle or can_cars_pass(tags, default=True))


def resolve_oneway(tags: Tags) -> str:
    """Return "yes", "no", or "-1" for one-way travel against the direction of the line."""
    is_implied = tags.get("junction") in ("roundabout", "circular") or tags.get("highway") == "motorway"
    oneway_value = next((tags[key] for key in _ONEWAY_KEYS if key in tags), "yes" if is_implied else "no")
    against_flow = None if "oneway:conditional" in tags else _PROHIBITED_DIRECTION.get(oneway_value)
    prohibited = []
    for direction in _DIRECTIONS:
        key, _, value = _find_access_rule(tags, direction).partition("=")
        if value == "no" if key.endswith(direction) else direction == against_flow:
            prohibited.append(direction)
    if len(prohibited) != 1:
        return "no"
    return "yes" if prohibited == ["backward"] else "-1"


def _find_access_rule(tags: Tags, direction: str) -> str:
    """Return the tag that applies to a car in `direction`, or "". Conditional access counts as access."""
    for mode in _HIERARCHY:
        if not tags.get(f"{mode}:conditional", "no").startswith("no"):
            return f"{mode}=yes"
        for key in (f"{mode}:{direction}", mode):
            if tags.get(key):
                return f"{key}={tags[key]}"
    return ""
