"""Features from an OpenStreetMap extract on disk, through GDAL."""

import bz2
import gzip
import io
import json
import shutil
import zlib
from collections.abc import Callable, Iterable
from itertools import groupby
from pathlib import Path
from typing import IO, Any
from xml.etree.ElementTree import ParseError

import geopandas as gpd
import osmium
import pyogrio
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.osm.elements import OsmElements, Position
from cdgeo.site.osm.features import (
    filter_by_tags,
    find_grounds_by_name,
    format_labels,
    make_features,
    parse_id,
    resolve_closed_way,
)
from cdgeo.site.osm.tags import EXCLUSIONS, GROUNDS, Tag, has_any_tag, is_drivable
from cdgeo.site.projection import find_farthest_pair
from cdgeo.site.readers.files import MAX_FILE_MB, check_size
from cdgeo.site.readers.gdal import translate_gdal_errors
from cdgeo.site.readers.nesting import check_bracket_depth
from cdgeo.site.readers.text import as_utf8

SUFFIXES = (".osm", ".pbf", ".gz", ".bz2", ".xml", ".json")

_BBOX_MARGIN_DEGREES = 0.005  # GDAL skips a way with no node in the box, even one that crosses it
_MAX_UNBOUNDED_KM = 5  # an extract up to this size is treated as one site
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_LAYERS = {"points": "node", "lines": "way", "multipolygons": "relation"}


class ExtractSource:
    """An .osm, .osm.gz, .osm.bz2 or .osm.pbf file, or a saved Overpass response."""

    def __init__(self, path: Path, temporary_directory: Path, source: str | None = None) -> None:
        self.source = source or str(path)
        self.name = path.name.partition(".")[0]
        self._temporary_directory = temporary_directory
        self._incomplete: dict[str, dict[str, str]] = {}
        self._partial_ways: dict[str, list[Position | None]] = {}
        self._coverage = shapely.Polygon()
        try:
            check_size(path.stat().st_size, self.source)
            with path.open("rb") as file:
                header = file.read(32)
            if b"OSMHeader" in header:
                self._file = Path(shutil.copyfile(path, temporary_directory / "extract.osm.pbf"))
            else:
                self._file = self._write_normalized(self._parse_elements(path, header))
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error

    def find_default_boundary(self) -> gpd.GeoDataFrame:
        """Return the extract's extent. Raise InputError if it exceeds _MAX_UNBOUNDED_KM."""
        grounds = filter_by_tags(self._read_named_areas(), GROUNDS)
        largest = grounds.iloc[(-shapely.area(grounds.geometry.array)).argsort(kind="stable")]
        advice = "Choose the site with --boundary and an id, a name, a file or WEST,SOUTH,EAST,NORTH."
        advice += f" Candidates: {format_list(format_labels(largest), max_items=8)}." if len(grounds) else ""
        extent = self._coverage or shapely.box(*self._read_layers(_LAYERS).total_bounds)
        extent_km = find_farthest_pair(shapely.get_coordinates(extent))[2] / 1000 if extent else float("inf")
        if not extent_km <= _MAX_UNBOUNDED_KM:
            raise InputError(f"{self.source} covers more than one site. {advice}")
        emit_warning(f"The boundary is the whole extent of {self.source}. {advice}")
        return make_features([""], [{}], [extent])

    def find_feature(self, text: str) -> gpd.GeoDataFrame:
        """Return the element whose id is `text`, or the area whose name is `text`."""
        osm_id = parse_id(text)
        if osm_id is None:
            areas = self._read_named_areas().reset_index(drop=True)
            return find_grounds_by_name(areas, text, f"areas in {self.source}")
        kind, element_id = osm_id.split("/")
        id_columns = {"node": [("points", "osm_id")], "relation": [("multipolygons", "osm_id")]}
        for layer, column in id_columns.get(kind, [("lines", "osm_id"), ("multipolygons", "osm_way_id")]):
            matches = self._read_layers([layer], untagged=True, where=f"{column} = '{element_id}'")
            self._record_partial_ways(matches)
            if len(matches) and osm_id not in self._incomplete:
                return matches
        raise InputError(
            f"{self.source} has {'only part of' if osm_id in self._incomplete else 'no'} {osm_id}. "
            "Check the id, or use an extract that holds all of it."
        )

    def read_features(self, area: shapely.Polygon, extra_tags: Iterable[Tag]) -> gpd.GeoDataFrame:
        """Return the features in `area`. `extra_tags` only affects the warning on incomplete elements."""
        features = self._read_layers(_LAYERS, bbox=area.buffer(_BBOX_MARGIN_DEGREES).bounds)
        features = features[features.envelope.intersects(area)].reset_index(drop=True)
        self._record_partial_ways(features)
        relevant_tags = [*EXCLUSIONS, *extra_tags]
        nearby_ids = set(features["osm_id"])
        incomplete_ids = [
            osm_id
            for osm_id, tags in self._incomplete.items()
            if (has_any_tag(tags, relevant_tags) or is_drivable(tags))
            and (osm_id in nearby_ids or osm_id.startswith("relation"))
        ]
        if incomplete_ids:
            emit_warning(
                f"{self.source} holds only part of {format_list(incomplete_ids)}. The site may lack the rest."
            )
        return self._split_at_gaps(features)

    def check_coverage(self, boundary: shapely.Geometry) -> None:
        """Warn if over 1% of `boundary` is outside the extract's declared bounds."""
        if self._coverage and (fraction := boundary.difference(self._coverage).area / boundary.area) > 0.01:
            emit_warning(
                f"{fraction:.0%} of the site lies outside the bounds of {self.source}, where buildings and "
                "other exclusions may be missing. Use a larger extract to be sure."
            )

    def _record_partial_ways(self, features: gpd.GeoDataFrame) -> None:
        """Record a PBF file's ways with missing nodes, which GDAL ignores. XML has `_write_normalized`."""
        tags = dict(zip(features["osm_id"], features["tags"], strict=True))
        way_ids = [int(osm_id[4:]) for osm_id in tags if osm_id.startswith("way/") and "-" not in osm_id]
        if self._file.suffix != ".pbf" or not way_ids:
            return
        ways = osmium.FileProcessor(self._file, osmium.osm.NODE | osmium.osm.WAY).with_locations()
        ways.with_filter(osmium.filter.EntityFilter(osmium.osm.WAY))
        ways.with_filter(osmium.filter.IdFilter(way_ids))
        with translate_gdal_errors(self.source):  # osmium raises the same kind of error
            for way in ways:
                assert isinstance(way, osmium.osm.Way)
                if any(node.ref > 0 and not node.location.valid() for node in way.nodes):
                    osm_id = f"way/{way.id}"
                    self._incomplete[osm_id] = tags[osm_id]
                    positions = [(n.lon, n.lat) if n.location.valid() else None for n in way.nodes]
                    self._partial_ways[osm_id] = positions

    def _split_at_gaps(self, features: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
        """Split lines at missing nodes, because GDAL joins the nodes on either side."""
        if not self._partial_ways:
            return features
        ids, tags, pieces = [], [], []
        for row in features.itertuples():
            geometries = [row.geometry]
            if row.osm_id in self._partial_ways and row.geometry.geom_type == "LineString":
                positions = self._partial_ways[row.osm_id]
                runs = (list(run) for is_present, run in groupby(positions, bool) if is_present)
                geometries = [shapely.LineString(run) for run in runs if len(run) > 1]
            ids += [row.osm_id] * len(geometries)
            tags += [row.tags] * len(geometries)
            pieces += geometries
        return make_features(ids, tags, pieces)

    def _read_named_areas(self) -> gpd.GeoDataFrame:
        named = self._read_layers(["lines", "multipolygons"], where="name IS NOT NULL")
        return named[named.is_closed | (named.geom_type != "LineString")]

    def _parse_elements(self, path: Path, header: bytes) -> OsmElements:
        try:
            file: IO[bytes]
            with _OPENERS.get(header[:2], open)(path, "rb") as file:
                data = file.read(MAX_FILE_MB * 10**6 + 1)
            check_size(len(data), self.source)
            data = as_utf8(data, self.source)
            if data[:1] != b"{":
                return OsmElements.from_xml(io.BytesIO(data))
            check_bracket_depth(data, self.source)
            return OsmElements.from_json(json.loads(data))
        except InputError:
            raise
        except (ParseError, EOFError, zlib.error, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{path} is truncated, or is not OpenStreetMap data ({error}). Download it again as .osm, "
                ".osm.gz, .osm.bz2 or .osm.pbf."
            ) from error

    def _write_normalized(self, elements: OsmElements) -> Path:
        if "error" in elements.remark:
            raise InputError(f"{self.source} is a partial reply ({elements.remark}). Download it again.")
        if not any(elements):
            raise InputError(f"{self.source} holds no OpenStreetMap data. Export the site's area again.")
        incomplete = {f"{element['type']}/{element['id']}": element for element in elements.find_incomplete()}
        self._incomplete = {osm_id: element["tags"] for osm_id, element in incomplete.items()}
        self._partial_ways = {
            osm_id: elements.list_positions(way) for osm_id, way in incomplete.items() if "nodes" in way
        }
        self._coverage = shapely.union_all([shapely.box(*sides) for sides in elements.bounds])
        path = self._temporary_directory / "extract.osm"
        with path.open("wb") as file:
            elements.write_xml(file)
        return path

    def _read_layers(
        self, layers: Iterable[str], *, untagged: bool = False, **filters: Any
    ) -> gpd.GeoDataFrame:
        config = self._temporary_directory / "osmconf.ini"
        config.write_text(_build_driver_config(untagged))
        options = {
            "on_invalid": "fix",
            "CONFIG_FILE": str(config),
            "USE_CUSTOM_INDEXING": "NO",  # editors use negative ids
            # GDAL zeroes this many megabytes per read, which dominates the time for a small extract.
            "MAX_TMPFILE_SIZE": min(2 + self._file.stat().st_size // 50_000, 200),
        }
        ids, tags, geometries = [], [], []
        for layer in layers:
            with translate_gdal_errors(self.source):
                frame = pyogrio.read_dataframe(self._file, layer=layer, **options, **filters)
            for row in frame[frame.geometry.notna()].itertuples():
                way = getattr(row, "osm_way_id", None)
                ids.append(f"way/{way}" if isinstance(way, str) else f"{_LAYERS[layer]}/{row.osm_id}")
                tags.append(row.all_tags if isinstance(row.all_tags, dict) else {})
                geometries.append(
                    resolve_closed_way(row.geometry, tags[-1]) if layer == "lines" else row.geometry
                )
        return make_features(ids, tags, geometries)


def _build_driver_config(untagged: bool) -> str:
    """Return the settings of GDAL's OSM driver that report every tag."""
    report_all = "report_all_nodes=yes\nreport_all_ways=yes\n" if untagged else ""
    sections = (f"[{layer}]\nosm_id=yes\nattributes=name\nall_tags=yes\n" for layer in _LAYERS)
    # GDAL drops a closed way that it treats as an area if the way is also a relation's outer ring.
    general = "closed_ways_are_polygons=none\ntags_format=json\nattribute_name_laundering=no\n"
    return general + report_all + "".join(sections)
