"""Open a plan: its site, its work items as they now stand, and the assumptions that its user set."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

import geopandas as gpd
import pyogrio
import shapely
from pydantic import BaseModel, ConfigDict, ValidationError

from cdgeo.errors import InputError
from cdgeo.export.gis.geopackage import SUMMARY_LAYER, SUMMARY_METADATA_KEY
from cdgeo.export.text import CLOSURE_REASONS
from cdgeo.model.work_item import WorkItem, assign_ids
from cdgeo.network.model import FLAG_COLUMNS, NODE_TOLERANCE_M, TEXT_COLUMNS
from cdgeo.network.snapping import MARK_COLUMNS
from cdgeo.optimization.rules import RULE_OPTIONS, format_summary_key
from cdgeo.site import Site
from cdgeo.site.model import get_flag_mask, with_layers
from cdgeo.site.readers.text import decode_text
from cdgeo.storage.paths import RASTER_OPTIONS, locate_source

INHERITED_OPTIONS = ("speed", "offroad_speed", "vehicle", "prices", "tolerance", *RASTER_OPTIONS)
# Releases up to bdbc175 do not record which options were given, so any other value than these was.
_EARLIER_DEFAULTS = {"speed": "50km/h", "offroad_speed": "25km/h", "tolerance": 2.0}


class _StoredSettings(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True)

    rules: dict[str, Any] = {}


class _StoredSummary(BaseModel):
    """The keys of summary.json that are read again. Earlier releases lack those with a default."""

    model_config = ConfigDict(strict=True)

    format: Literal[1]
    command: str
    settings: _StoredSettings
    rules: dict[str, float | None]
    given_options: list[str] | None = None
    title: str | None = None
    secured_s: float | None = None
    counts_ways_in: bool | None = None


class SavedPlan(NamedTuple):
    """A site without its work items, those items, and what else a saved plan records."""

    site: Site
    work_items: list[WorkItem]
    untyped_closure_ids: set[str]  # the closures that are not marked as either fixed or a gate
    source: Path | None = None  # the file that holds `summary`, or else the plan; None unless it was saved
    summary: _StoredSummary | None = None

    @property
    def secured_s(self) -> float | None:
        """The secured warning time with which the plan was saved, if that is known."""
        return self.summary.secured_s if self.summary else None

    @property
    def counts_entry_points(self) -> bool:
        """Whether the plan was assessed for vehicles from every entry point, as a design is."""
        summary = self.summary
        return bool(summary and (summary.counts_ways_in or summary.command == "design"))

    def resolve_options(self, excluded: Collection[str]) -> dict[str, Any]:
        """Return the inherited options, except `excluded`. Raise InputError for a lost raster."""
        options: dict[str, Any] = {"secure": "none"} if self.source else {}
        if summary := self.summary:
            values, given = summary.settings.model_extra or {}, summary.given_options
            for name in INHERITED_OPTIONS:
                if (value := values.get(name)) is not None and (
                    name in given if given is not None else value != _EARLIER_DEFAULTS.get(name)
                ):
                    options[name] = value
            options |= {"title": summary.title, "rules": summary.settings.rules}
            if summary.rules.get("width_m") is not None:  # the rules as applied, which may have been relaxed
                options["rules"] = {
                    name: summary.rules.get(format_summary_key(name)) for name in RULE_OPTIONS
                }
        return {
            name: self._locate_raster(value, name) if name in RASTER_OPTIONS else value
            for name, value in options.items()
            if name not in excluded
        }

    def _locate_raster(self, value: Any, option: str) -> Any:
        assert self.source and self.summary
        if isinstance(value, list):
            return [self._locate_raster(item, option) for item in value]
        directory = self.source.parent
        # An earlier release stored the path as it was typed, most likely beside the output directory.
        bases = [directory.parent, Path.cwd()] if self.summary.given_options is None else [directory]
        for base in bases:
            if path := locate_source(value, base):
                return path
        raise InputError(
            f"Cannot find {value!r}, which {self.source} records as `settings.{option}`, relative to its "
            f"directory. Restore that raster, or give its path with --{option.replace('_', '-')}."
        )


def open_plan(site: Site) -> SavedPlan:
    """Separate the work items from `site`, which may be a saved plan. Raise InputError if that is damaged."""
    roads, closures = (frame[get_flag_mask(frame, "proposed")] for frame in (site.roads, site.closures))
    closure_rows = closures.to_dict("records")
    closure_items = list(map(_make_closure_item, closure_rows))
    obstacles = [
        _make_item(row, row["kind"], stage=row["stage"]) for row in site.obstacle_items.to_dict("records")
    ]
    items = assign_ids([*closure_items, *_iter_road_items(roads), *obstacles])
    untyped_ids = {
        item.id for item, row in zip(items, closure_rows, strict=False) if not row.get("closure_kind")
    }
    site = with_layers(
        site,
        roads=site.roads.drop(roads.index).reset_index(drop=True),
        closures=site.closures.drop(closures.index).reset_index(drop=True),
        obstacle_items=site.obstacle_items[:0],
    )
    if site.plan_path is None:
        return SavedPlan(site, items, untyped_ids)
    return SavedPlan(site, items, untyped_ids, *_read_summary(site.plan_path))


def _make_item(row: dict[str, Any], kind: str, **fields: Any) -> WorkItem:
    return WorkItem(kind, row["geometry"], row.get("item", ""), keep=row.get("keep", False), **fields)


def _make_closure_item(row: dict[str, Any]) -> WorkItem:
    reason = row["reason"] if row.get("reason") in CLOSURE_REASONS else "drawn"
    return _make_item(row, "gate" if row.get("closure_kind") == "gate" else "closure", reason=reason)


def _iter_road_items(roads: gpd.GeoDataFrame) -> Iterator[WorkItem]:
    """Yield a work item for each connected set of `roads` that share an id, and for each road without one."""
    columns = [name for name in (*FLAG_COLUMNS, *TEXT_COLUMNS, *MARK_COLUMNS) if name in roads]
    keys = [item_id or row for row, item_id in enumerate(roads.get("item", [""] * len(roads)))]
    for _, group in roads.groupby(keys, sort=False) if keys else ():
        for area in shapely.get_parts(group.buffer(NODE_TOLERANCE_M).union_all()):
            parts = group[group.intersects(area)]
            row = parts.iloc[0].to_dict() | {
                "geometry": shapely.multilinestrings(parts.geometry.array),
                "keep": get_flag_mask(parts, "keep").any(),
            }
            yield _make_item(row, "road", part_fields=tuple(parts[columns].to_dict("records")))


def _read_summary(plan_path: Path) -> tuple[Path, _StoredSummary | None]:
    """Return the summary.json beside `plan_path`, or else the copy in that file, and the file that has it."""
    path = (plan_path if plan_path.is_dir() else plan_path.parent) / "summary.json"
    try:
        if path.exists():
            return path, _StoredSummary.model_validate(json.loads(decode_text(path.read_bytes(), str(path))))
        path = plan_path
        has_copy = path.suffix == ".gpkg" and SUMMARY_LAYER in pyogrio.list_layers(path)[:, 0]
        metadata = pyogrio.read_info(path, layer=SUMMARY_LAYER)["layer_metadata"] if has_copy else None
        text = (metadata or {}).get(SUMMARY_METADATA_KEY)
        return path, _StoredSummary.model_validate(json.loads(text)) if text else None
    except ValidationError as errors:
        error = errors.errors()[0]
        key, reason = ".".join(map(str, error["loc"])), error["msg"].split(" or instance")[0]
        cause = f"`{key}` is invalid. {reason}" if key else reason
    except (OSError, ValueError, RecursionError) as error:
        cause = str(error)
    raise InputError(
        f"{path} is damaged, or is from a later release: {cause}. Restore it, or delete it and give "
        "the plan's options again."
    )
