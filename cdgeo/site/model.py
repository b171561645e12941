"""The `Site` class, and its construction from files and geometries."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np

from cdgeo.arrays import Mask
from cdgeo.errors import InputError, emit_warning
from cdgeo.site.assemble import SiteBase
from cdgeo.site.preview import STYLES, render_site_html
from cdgeo.site.projection import is_local_grid, parse_crs
from cdgeo.site.readers.attributes.roles import RoleAliases, RoleMapping, assign_roles, select_role_features
from cdgeo.site.readers.files import read_path, split_layer_suffix
from cdgeo.site.readers.inputs import Input, describe_input, flatten_input, read_input_layers
from cdgeo.site.readers.layer import Layer

_ROLE_BY_KEYWORD = {
    "boundary": "boundary",
    "exclusions": "exclusion",
    "costly": "costly",
    "starts": "start",
    "targets": "target",
    "roads": "road",
    "places": "place",
    "responders": "responder",
    "doors": "door",
}


class Site(SiteBase):
    """The area in which roads are designed, validated and projected to metres.

    Each role takes a path, a GeoDataFrame, a GeoSeries, a shapely geometry, or a list of those.

    Parameters
    ----------
    boundary
        Polygons or closed lines. Holes are excluded. The default is a buffered convex hull of the rest.
    exclusions
        Anything that blocks a road, with optional `buffer_m` and `drivable` columns.
    costly
        Polygons that a road may cross at `factor` times the cost, or else 3 times.
    starts
        The gates, as points, with an optional `responder` column.
    targets
        Points or polygons, with optional `name` and `response_s` columns.
    roads
        Existing roads, with optional `oneway`, `bridge`, `tunnel`, `class`, `keep_open` and `car_park`
        columns, or an osmnx graph.
    places
        Destinations that need no warning time, as points or polygons, with an optional `responder` column.
    responders
        Additional places at which a response force is based.
    doors
        Points on the outlines of targets. The road to a target that has any ends at one of them.
    crs
        The CRS of the inputs that have none, or "local" for a grid that is not georeferenced. Bare
        geometries in degrees need none.

    Attributes
    ----------
    boundary, exclusions, costly, starts, targets, places, doors, roads, closures
        GeoDataFrames in `crs`, in input order. Closures are points where an existing road is blocked.
    plan_path, obstacle_items
        The site file if it is a result, and that result's barrier lines: a GeoDataFrame in `crs` with the
        columns `kind`, `item`, `stage` and `keep`.
    crs
        A transverse Mercator projection centred on the site, in metres.
    output_crs
        The input's CRS if that is a local projected one, else the site's UTM zone.
    default_crs, uses_default_crs
        The CRS for layers and rasters that state no CRS, and whether any of the site's layers used it.
    name
        The site's name in titles and directory names.
    attribution
        The credit that the data requires, if any.
    source
        How the site was read, as JSON values.

    Raises
    ------
    InputError
        If an input cannot be read or georeferenced, or the site has no start or no target.

    Examples
    --------
    >>> from shapely import Point, box
    >>> site = Site(
    ...     boundary=box(500_000, 0, 501_000, 800),
    ...     starts=Point(500_000, 400),
    ...     targets=[Point(500_800, 200), Point(500_800, 600)],
    ...     crs="EPSG:32631",
    ... )
    >>> site.targets["name"].tolist()
    ['Target 1', 'Target 2']
    """

    def __init__(
        self,
        *,
        boundary: Input = None,
        exclusions: Input = None,
        costly: Input = None,
        starts: Input = None,
        targets: Input = None,
        roads: Input = None,
        places: Input = None,
        responders: Input = None,
        doors: Input = None,
        crs: object = None,
    ) -> None:
        inputs = [boundary, exclusions, costly, starts, targets, roads, places, responders, doors]
        self._load_inputs(None, inputs, crs)

    def _load_inputs(
        self,
        path: str | Path | None,
        inputs: list[Input],
        crs: object,
        roles: RoleMapping = None,
        encoding: str | None = None,
        swap_xy: bool = False,
    ) -> None:
        """Initialise the site as in `read_site`. `inputs` are in the order of `_ROLE_BY_KEYWORD`."""
        role_inputs = dict(zip(_ROLE_BY_KEYWORD, map(flatten_input, inputs), strict=True))
        if path is None and not any(role_inputs.values()):
            raise InputError("There is no site to read. Name a site file, or give --start and --target.")
        default_crs = None if crs is None else parse_crs(crs)
        aliases = RoleAliases(roles)
        site_layers = _read_site_file(path, aliases, encoding)
        layers = _add_role_inputs(site_layers, role_inputs, aliases, encoding)
        settings = {
            "path": path and str(path),
            **{keyword: [describe_input(item) for item in items] for keyword, items in role_inputs.items()},
            "crs": default_crs and ("local" if is_local_grid(default_crs) else default_crs.to_string()),
            "roles": aliases.user_aliases,
            "encoding": encoding,
            "swap_xy": swap_xy,
        }
        source = {key: value for key, value in settings.items() if value}
        name = _derive_site_name([path, *role_inputs["boundary"]])
        is_saved_plan = any(layer.in_saved_plan for layer in site_layers)
        plan_path = split_layer_suffix(path)[0].absolute() if path and is_saved_plan else None
        self._assemble_layers(layers, name, source, default_crs, swap_xy, plan_path=plan_path)

    def __repr__(self) -> str:
        roles = ("starts", "targets", "exclusions", "roads")
        counts = ", ".join(f"{role}={len(getattr(self, role))}" for role in roles)
        return f"<Site {self.name!r}: {counts}>"

    def _repr_html_(self) -> str:
        layers = {role: getattr(self, role) for role in STYLES}
        return render_site_html(self.name, layers, self.output_crs.name, self.attribution)


def read_site(
    path: str | Path | None = None,
    *,
    boundary: Input = None,
    exclusions: Input = None,
    costly: Input = None,
    starts: Input = None,
    targets: Input = None,
    roads: Input = None,
    places: Input = None,
    responders: Input = None,
    doors: Input = None,
    crs: object = None,
    roles: RoleMapping = None,
    encoding: str | None = None,
    swap_xy: bool = False,
) -> Site:
    """Read a site from one file with roles, from one input for each role, or from both.

    Parameters
    ----------
    path
        A file, directory or ZIP archive whose features have roles, in a column or as the names of layers.
        Here and below, `"FILE:LAYER"` reads one layer.
    boundary, exclusions, costly, starts, targets, roads, places, responders, doors
        As for `Site`. `exclusions`, `costly` and `responders` add to what `path` holds; the rest replace it.
    crs
        The CRS of inputs, including rasters, whose own CRS is missing or inconsistent with their
        coordinates. "local" is a grid that is not georeferenced.
    roles
        Additional role aliases, such as `{"hangar": "target", "trees": "ignore"}`.
    encoding
        The code page of files that are not Unicode. Windows-1252 is assumed, with a warning.
    swap_xy
        Whether the inputs have latitude or northing first.

    Returns
    -------
    Site
        The site in local metres. Each repair or assumption emits a `CdgeoWarning`.

    Raises
    ------
    InputError
        If an input cannot be read, is ambiguous, or does not make a site.
    """
    site = Site.__new__(Site)  # the constructor takes no path and no options for files
    inputs = [boundary, exclusions, costly, starts, targets, roads, places, responders, doors]
    site._load_inputs(path, inputs, crs, roles, encoding, swap_xy)
    return site


def collect_destinations(site: Site) -> gpd.GeoDataFrame:
    """Return the targets and then the places, each with its `role`."""
    targets, places = site.targets, site.places
    names = [*targets["name"], *places["name"]]
    roles = ["target"] * len(targets) + ["place"] * len(places)
    geometries = [*targets.geometry, *places.geometry]
    return gpd.GeoDataFrame({"name": names, "role": roles, "geometry": geometries}, crs=site.crs)


def get_flag_mask(features: gpd.GeoDataFrame, column: str) -> Mask:
    """Return the boolean `column` (`proposed` or `keep`) of `features`, all False if it is absent."""
    return np.asarray(features[column] if column in features else np.zeros(len(features)), bool)


def with_layers(site: Site, **layers: gpd.GeoDataFrame) -> Site:
    """Return a shallow copy of `site` with the attributes in `layers` replaced, without validation."""
    site_copy = copy.copy(site)
    for role, frame in layers.items():
        setattr(site_copy, role, frame)
    return site_copy


def _read_site_file(path: object, aliases: RoleAliases, encoding: str | None) -> list[Layer]:
    if not isinstance(path, str | Path | None):
        raise InputError(
            f"read_site takes a path, not a {type(path).__name__}. Pass data that is in memory by role, "
            "as Site(boundary=..., starts=..., targets=...)."
        )
    return [] if path is None else assign_roles(read_path(path, encoding), aliases)


def _add_role_inputs(
    layers: list[Layer], role_inputs: dict[str, list[Any]], aliases: RoleAliases, encoding: str | None
) -> list[Layer]:
    """Return the site file's `layers` with `role_inputs`, which add to them or replace them."""
    for keyword, items in role_inputs.items():
        role = _ROLE_BY_KEYWORD[keyword]
        if items and role not in ("exclusion", "costly", "responder"):
            layers = _drop_role(layers, role)
        layers_per_item = [read_input_layers(item, role, encoding) for item in items]
        is_file = bool(items) and isinstance(items[0], str | Path)
        if role in ("start", "target") and is_file and not any(layers_per_item):
            raise InputError(f"{items[0]} has no features: it is empty, or has no rows. Add a {role} to it.")
        for item, item_layers in zip(items, layers_per_item, strict=True):
            if not item_layers and isinstance(item, str | Path):
                emit_warning(f"{item} has no features.")
            selected = select_role_features(item_layers, role, aliases)
            # A layer of work items that the user also passes for a role has only that role.
            layers = [layer for layer in layers if not (layer.work_kinds and _has_copy(layer, selected))]
            layers += selected
    return layers


def _has_copy(layer: Layer, others: list[Layer]) -> bool:
    return any(layer.frame.geometry.tolist() == other.frame.geometry.tolist() for other in others)


def _drop_role(layers: list[Layer], role: str) -> list[Layer]:
    """Drop the features of `role`, which another input replaces. Dropping roads also drops closures."""
    roles = [role, "closure"] if role == "road" else [role]
    if sources := [layer.source for layer in layers if layer.frame["role"].eq(role).any()]:
        emit_warning(f"The {role} features of {sources[0]} were replaced by those given separately.")
        return [replace(layer, frame=layer.frame[~layer.frame["role"].isin(roles)]) for layer in layers]
    return layers


def _derive_site_name(inputs: list[Any]) -> str:
    """Return the stem of the first path in `inputs` (site file, then boundary file), or "site"."""
    paths = [split_layer_suffix(item)[0].resolve() for item in inputs if isinstance(item, str | Path)]
    return (paths[0].stem if paths else "") or "site"
