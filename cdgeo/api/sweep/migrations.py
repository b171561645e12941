"""Reconstruct earlier releases' sweep inputs, so that their checkpoints resume with the same rules."""

from dataclasses import replace
from typing import NamedTuple

from cdgeo.api.settings import Settings
from cdgeo.optimization.rules import replace_rules
from cdgeo.site import Site
from cdgeo.site.model import with_layers


class CheckpointMigration(NamedTuple):
    """The site and settings that one earlier release derived from the same files and options."""

    site: Site
    settings: Settings
    differences: str  # from the current defaults, as text for a warning


def list_migrations(site: Site, settings: Settings) -> list[CheckpointMigration]:
    """Return one migration per earlier release, newest first."""
    rules = replace_rules(settings.rules, max_winding=None)
    second_settings = replace(settings, rules=rules, may_split=True, is_earlier=True)
    rules = replace_rules(rules, junction_angle=None, junction_spacing=None)
    aim = settings.aim if "aim" in settings.given else "road"
    first_settings = replace(second_settings, rules=rules, aim=aim, movable_doors=False)
    site = _downgrade_site(site)
    second_differences = "no winding limit, --may-split, and no road kept open for its class"
    first_differences = "--aim road, --may-split, fixed doors, and no junction rules or winding limit"
    return [
        CheckpointMigration(site, second_settings, second_differences),
        CheckpointMigration(site, first_settings, first_differences),
    ]


def _downgrade_site(site: Site) -> Site:
    """Return `site` without public-road protection and footpaths, which earlier releases did not read."""
    roads, costly = site.roads, site.costly
    if "public" in roads:
        roads = roads.assign(keep_open=roads["keep_open"] & ~roads["public"])
    if "footpath" in costly and "osm" in site.source:
        costly = costly[~costly["footpath"]]
    return with_layers(site, roads=roads, costly=costly)
