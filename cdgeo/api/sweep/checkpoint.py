"""Store the finished searches of a sweep in a file, so that an interrupted sweep can resume.

The file is JSON lines: a header with the format, then one search per line. It is append-only, so a killed
process can corrupt only the last line, and sweeps of other sites or settings can share it.
"""

import hashlib
import json
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from cdgeo.api.settings import Settings, read_settings
from cdgeo.api.sweep.migrations import list_migrations
from cdgeo.errors import InputError, emit_warning
from cdgeo.model.costs import Budget
from cdgeo.optimization.layout import RoadLayout
from cdgeo.optimization.rules import RULE_OPTIONS, RoadRules, replace_rules
from cdgeo.option import list_options
from cdgeo.site import Site

HEADER = {"cdgeo": "sweep checkpoint", "format": 1}

_CORNER_FIELD_COUNT, _PARENT_COLUMN = 6, 2  # in `corners`; the parent column holds a row index
_COST_TOLERANCE = 0.03  # maximum relative cost difference between two searches for the cheapest network
# Exceptions from decoding a line. Deep nesting and curved geometry raise subclasses of RuntimeError.
_DECODE_ERRORS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    OverflowError,
    RuntimeError,
    shapely.errors.ShapelyError,
)
# Released options are hashed as in earlier releases. Any other is hashed unless it has its default.
_ALWAYS_HASHED = ("rules", "reuse_cost", "method", "cell", "mesh", "seed", "restarts", "time_limit")
_RASTER_OPTIONS = ("dem", "cost_raster", "mask")
_RELEASED_OPTIONS = (*_ALWAYS_HASHED, *_RASTER_OPTIONS, "aim", "speed", "offroad_speed", "may_split")


class CheckpointKey(NamedTuple):
    """Identifies one search within a sweep.

    With the aim "secured", `budget` holds the search's goal and `initial_cost` its attempt number.
    """

    budget: float
    max_detour: float  # inf for no limit
    initial_cost: float | None  # the cost of the initial layout


class Checkpoint:
    """One sweep's layouts by key. Stores nothing if `path` is None. A bad file raises InputError."""

    def __init__(self, path: str | os.PathLike[str] | None, site: Site, settings: Settings) -> None:
        self._path = None if path is None else Path(path).expanduser()
        self._fingerprint = "" if path is None else compute_fingerprint(site, settings)
        self.layouts: dict[CheckpointKey, RoadLayout] = {}
        for line in _read_lines(self._path) if self._path else []:
            # Skip a line that is corrupt or is not a search record.
            with suppress(*_DECODE_ERRORS):
                if (record := json.loads(line))["sweep"] == self._fingerprint:
                    max_detour = record["max_detour"] or math.inf
                    key = CheckpointKey(record["budget"], max_detour, record["initial_cost"])
                    layout = _decode_layout(record["layout"], settings.rules)
                    if _is_valid_record(key, layout, site):
                        self.layouts[key] = layout

    def resolve_budgets(self, requested: list[Budget], cheapest_cost: float) -> list[float]:
        """Convert `requested` to metres, matching the stored budgets exactly where possible.

        Another version or machine finds a slightly different `cheapest_cost`. Multiples are therefore based
        on the nearby cost that reproduces the most stored budgets, if there is one.
        """
        stored = sorted({key.budget for key in self.layouts})

        def to_metres(base: float) -> list[float]:
            budgets_m = [budget.to_metres(base) for budget in requested]
            return [next((s for s in stored if math.isclose(s, metres)), metres) for metres in budgets_m]

        bases = [metres / budget.amount for metres in stored for budget in requested if budget.is_multiple]
        bases = [base for base in bases if abs(base / cheapest_cost - 1) < _COST_TOLERANCE]
        bases.sort(key=lambda base: abs(base - cheapest_cost))
        return max(map(to_metres, [cheapest_cost, *bases]), key=lambda budgets: len({*budgets} & {*stored}))

    def add_layout(self, key: CheckpointKey, layout: RoadLayout) -> None:
        """Append `layout` to the file under `key`."""
        if self._path:
            key_fields = {name: None if value == math.inf else value for name, value in key._asdict().items()}
            record = {"sweep": self._fingerprint, **key_fields, "layout": _encode_layout(layout)}
            _append_record(self._path, record)


def open_checkpoint(
    path: str | os.PathLike[str] | None, site: Site, settings: Settings
) -> tuple[Checkpoint, Site, Settings]:
    """Return the checkpoint at `path`, and the site and settings that its layouts were computed with."""
    current = Checkpoint(path, site, settings)
    for migration in [] if current.layouts else list_migrations(site, settings):
        if (stored := Checkpoint(path, migration.site, migration.settings)).layouts:
            emit_warning(
                "The checkpoint was written by an earlier cdgeo, so the sweep resumes with its settings: "
                f"{migration.differences}. Use a new checkpoint for the current defaults."
            )
            return stored, migration.site, migration.settings
    return current, site, settings


def compute_fingerprint(site: Site, settings: Settings) -> str:
    """Hash every input that a sweep's layouts depend on, except their budgets and detour limits."""
    recorded = settings.to_dict()
    options = {name: recorded[name] for name in _ALWAYS_HASHED}
    defaults = read_settings("sweep", {}).to_dict()
    for name, option in list_options(settings, "sweep").items():
        if option.shapes_roads and name not in _RELEASED_OPTIONS and recorded[name] != defaults[name]:
            options[name] = recorded[name]
    # The first release had none of these keys, and its digests must stay the same.
    if settings.aim != "road":
        options["aim"] = [settings.aim, round(settings.constant_speed_vehicle.speed_ratio, 9)]
    if settings.movable_doors:
        options["doors"] = "movable"
    if not settings.is_earlier:
        options["may_split"] = settings.may_split
    for role, frame in {"places": site.places, "doors": site.doors}.items():
        if len(frame):
            options[role] = frame.bounds.round(1).to_numpy().tolist()
    if len(site.costly):
        costly = site.costly.bounds.assign(area=site.costly.area, factor=site.costly["factor"])
        options["costly"] = costly.round(1).to_numpy().tolist()
    if (road_flags := site.roads["keep_open"] + 2 * site.roads["car_park"]).any():
        options["rigid"] = road_flags.tolist()
    rasters = {name: _get_file_signature(paths) for name in _RASTER_OPTIONS if (paths := recorded[name])}
    fields = [site.targets["response_s"], site.roads["oneway"], site.roads["separated"]]
    extent = site.boundary.to_crs(4326).total_bounds.round(4).tolist()
    digest = hashlib.sha256(json.dumps([options, rasters, extent, *(f.tolist() for f in fields)]).encode())
    for frame in (site.boundary, site.exclusions, site.starts, site.targets, site.roads, site.closures):
        xy, row = shapely.get_coordinates(frame.geometry.to_numpy(), return_index=True)
        centimetres = np.round(100 * xy)  # the last digits differ between versions of PROJ
        digest.update(np.column_stack([row, centimetres]).astype("<i8").tobytes() + b"/")
    return digest.hexdigest()[:16]


def record_results(checkpoint: Path, table_path: Path) -> None:
    """Record the hash of an unfinished sweep's `table_path`, so that resuming may overwrite that file."""
    _append_record(checkpoint, _build_hash_record(table_path))


def is_recorded_table(checkpoint: Path, table_path: Path) -> bool:
    """Return whether `checkpoint` has the hash of the sweep.csv at `table_path`."""
    if not table_path.is_file():
        return False
    return json.dumps(_build_hash_record(table_path)).encode() in _read_lines(checkpoint)


def _build_hash_record(table_path: Path) -> dict[str, str]:
    return {"results": hashlib.sha256(table_path.read_bytes()).hexdigest()}


def _get_file_signature(source: str | list[str]) -> object:
    """Return the name, size and mtime of each file, to identify a large raster without reading it."""
    if not isinstance(source, str):
        return [_get_file_signature(str(path)) for path in source]
    path = Path(source)
    return (path.name, path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else (str(path), 0, 0)


def _append_record(path: Path, record: dict[str, Any]) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("a", encoding="ascii") as file:
            # Write the newline first, so that a record never continues a line truncated by a kill.
            file.write(f"{'' if file.tell() else json.dumps(HEADER)}\n{json.dumps(record)}")
    except OSError as error:
        raise InputError(
            f"Cannot write the checkpoint {path}: {error.strerror}. Free disk space or choose another "
            "directory. The points that it already holds are kept."
        ) from error


def _read_lines(path: Path) -> list[bytes]:
    """Return the lines after the header."""
    try:
        header_line, *lines = path.read_bytes().splitlines() or [json.dumps(HEADER).encode()]
        header = json.loads(header_line)
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"Cannot read the checkpoint {path}: {error.strerror}. Use another path.") from error
    except ValueError, RecursionError:
        header = None
    if not isinstance(header, dict) or header.get("cdgeo") != HEADER["cdgeo"]:
        raise InputError(
            f"{path} is not a sweep's checkpoint, and is unchanged. Move it, or use another path."
        )
    if header != HEADER:
        raise InputError(
            f"The checkpoint {path} has format {header.get('format')}, and this cdgeo reads format "
            f"{HEADER['format']}. Finish the sweep with the version that began it, or delete the file."
        )
    return lines


def _is_valid_record(key: CheckpointKey, layout: RoadLayout, site: Site) -> bool:
    """Return whether `key` and `layout` have finite values and the array shapes that `site` requires."""
    n_starts, n_targets = len(site.starts), len(layout.warning_distance_m)
    corners = np.zeros((1, _CORNER_FIELD_COUNT)) if layout.corners is None else layout.corners
    arrays = layout.existing, layout.starts, layout.targets, layout.warning_distance_m, corners
    corners_shape = len(corners), _CORNER_FIELD_COUNT
    shapes = [layout.lines.shape, (n_starts, 2), (n_targets, 2), (n_targets,), corners_shape]
    scalars = [key.budget, key.initial_cost or 0, layout.score, layout.cost]
    return bool(
        [array.shape for array in arrays] == shapes
        and 0 <= n_targets - len(site.targets) <= len(site.places)  # some places may have had new roads
        and layout.lines.ndim == 1
        and set(shapely.get_type_id(layout.lines)) == {shapely.GeometryType.LINESTRING}
        and all(map(math.isfinite, scalars))
        and key.max_detour > 0
        and all(np.isfinite(array).all() for array in arrays[:-1])
        and (np.abs(corners[:, _PARENT_COLUMN]) < len(corners)).all()
    )


def _encode_layout(layout: RoadLayout) -> dict[str, Any]:
    return {
        "lines": shapely.to_wkb(layout.lines, hex=True).tolist(),
        "existing": layout.existing.tolist(),
        "rules": {name: getattr(layout.rules, name) for name in RULE_OPTIONS},
        "starts": layout.starts.tolist(),
        "targets": layout.targets.tolist(),
        "unique": layout.warning_distance_m.tolist(),
        "score": float(layout.score),
        "cost": float(layout.cost),
        "corners": None if layout.corners is None else layout.corners.tolist(),
        "offroad": float(layout.offroad_estimate),
    }


def _decode_layout(fields: dict[str, Any], requested_rules: RoadRules) -> RoadLayout:
    return RoadLayout(
        lines=shapely.from_wkb(fields["lines"]),
        existing=np.array(fields["existing"], bool),
        rules=replace_rules(requested_rules, **fields["rules"]),
        starts=np.array(fields["starts"], float),
        targets=np.array(fields["targets"], float),
        warning_distance_m=np.array(fields["unique"], float),
        score=float(fields["score"]),
        cost=float(fields["cost"]),
        corners=None if fields["corners"] is None else np.array(fields["corners"], float),
        offroad_estimate=float(fields.get("offroad", 0.0)),
    )
