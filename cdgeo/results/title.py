"""The display title of a site."""

import re

from cdgeo.site.messages import is_descriptive_name
from cdgeo.site.model import Site
from cdgeo.site.readers.attributes.roles import RoleAliases

_PLACEHOLDER = re.compile(r"(site|fence|polygon|untitled|[\W_\d])*|\w?\d*", re.IGNORECASE)


def format_site_title(site: Site) -> str:
    """Return the boundary's name, or else the file name, with north_depot formatted as North depot."""
    names = set(filter(_is_specific_name, site.boundary["name"]))
    if len(names) == 1:
        return str(names.pop())
    return site.name.replace("_", " ").capitalize() if re.fullmatch("[a-z][a-z_]*", site.name) else site.name


def _is_specific_name(name: str) -> bool:
    """Return whether a boundary's `name` is more than an id, a placeholder or a role alias."""
    return is_descriptive_name(name) and not (
        _PLACEHOLDER.fullmatch(name) or RoleAliases().resolve_role(name)
    )
