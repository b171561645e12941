"""The input layer type, and normalization of its headings and cell values."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import geopandas as gpd
import pandas as pd
from pyproj import CRS

from cdgeo.site.readers.packed_attributes import get_primary_name, unpack_description, unpack_tags

LAYER_SEPARATOR = " / "  # between the name of a KML folder or CAD block and that of a layer inside it
TABLE_KINDS = ("degrees", "table", "zone", "zone number")

_UNPACKERS = {
    **dict.fromkeys(["othertags", "alltags", "tags"], unpack_tags),
    **dict.fromkeys(["description", "descriptio", "popupinfo"], unpack_description),
}


class Column(NamedTuple):
    """One attribute column of a layer."""

    heading: str
    texts: list[str]  # one per feature; "" for a missing value


class DrawingGeoreference(NamedTuple):
    """A drawing's declared CRS, and one tie point between the drawing and that CRS. Points are x + iy."""

    crs: CRS
    design_point: complex = 0  # in the drawing's units
    reference_point: complex = 0  # the same point in the CRS
    rotation_rad: float = 0.0  # anticlockwise rotation that aligns the drawing's north with +y


@dataclass(frozen=True, eq=False)
class DrawingMetadata:
    """Data shared by all the layers of one CAD file."""

    source: str
    labels: gpd.GeoDataFrame  # points with `text`, `height` and `layer`, which is "" for a general label
    label_radius: float  # maximum distance from a feature to a label of any height, in drawing units
    unit: str  # the declared unit, or ""
    unit_m: float
    location: DrawingGeoreference | None = None


@dataclass(frozen=True)
class Layer:
    """Features that share a source and a CRS. The index of `frame` is the feature number in messages.

    `kind` is "geometry", "dxf", "gpx" or "". For a table it is the coordinate format: "degrees",
    "zone" for UTM with a zone, "zone number" for a zone with no hemisphere, and otherwise "table".
    """

    frame: gpd.GeoDataFrame
    source: str  # the file and layer, for messages
    name: str = ""  # of the layer, KML folder or file; may determine the role
    kind: str = ""
    drawing: DrawingMetadata | None = None
    in_saved_plan: bool = False
    work_kinds: tuple[str, ...] = ()  # for a result's layer of obstacle items, its keys of `WORK_KINDS`

    def get_column_keys(self) -> set[str]:
        """Return the normalized key of each attribute, including the empty ones."""
        return {normalize_key(str(heading)) for heading in self.frame.columns} | self._attributes.keys()

    def get_headings(self) -> dict[str, str]:
        """Return the heading of each non-empty attribute, by normalized key."""
        return {key: columns[0][0] for key, columns in self._attributes.items()}

    def get_columns(self, *keys: str) -> list[Column]:
        """Return the non-empty columns whose normalized heading is in `keys`."""
        attributes = (attribute for key in keys for attribute in self._attributes.get(key, ()))
        return [Column(heading, texts) for heading, cells in attributes if any(texts := _format_cells(cells))]

    def get_texts(self, *keys: str) -> list[str]:
        """Return the values of the first non-empty attribute in `keys`, merging columns with one key."""
        for columns in filter(None, map(self.get_columns, keys)):
            rows = zip(*(column.texts for column in columns), strict=True)
            return [next(filter(None, row), "") for row in rows] if columns[1:] else columns[0].texts
        return [""] * len(self.frame)

    @cached_property
    def _attributes(self) -> dict[str, list[tuple[str, pd.Series]]]:
        """The columns by normalized key, followed by the attributes unpacked from their cells."""
        columns_by_key: dict[str, list[tuple[str, pd.Series]]] = defaultdict(list)
        packed: dict[str, dict[int, Any]] = defaultdict(dict)
        for heading, cells in self.frame.items():
            if heading == self.frame.active_geometry_name or not cells.notna().any():
                continue
            key = normalize_key(str(heading))
            values = cells.map(get_primary_name) if key == "names" else cells
            columns_by_key[key].append((str(heading), values))
            for row, cell in enumerate(cells if key in _UNPACKERS else ()):
                for name, value in _UNPACKERS[key](cell).items():
                    packed[name][row] = value
        for name, by_row in packed.items():
            values = pd.Series(by_row, range(len(self.frame)), dtype=object)
            columns_by_key[normalize_key(name)].append((name, values))
        return dict(columns_by_key)


def split_words(text: str) -> list[str]:
    """Split `text` into case-folded words and numbers, without accents."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W\d_]+|\d+", unaccented.casefold())


def split_heading(text: str) -> list[str]:
    """Split `text` into words, also at camelCase boundaries, as in `roadClass`."""
    return split_words(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text))


def normalize_key(text: str) -> str:
    """Normalize the heading `text` to a lookup key: `One_Way` gives "oneway"."""
    return "".join(split_words(text))


def as_text(value: Any) -> str:
    """Convert a cell's `value` to text: 7.0 gives "7", and a missing value gives ""."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip().strip("\u200b\ufeff").strip()
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _format_cells(cells: pd.Series) -> list[str]:
    codes, values = pd.factorize(cells.map(_make_hashable) if cells.dtype == object else cells)
    texts = [*map(as_text, values.tolist()), ""]  # a missing value has the code -1
    return [texts[code] for code in codes.tolist()]


def _make_hashable(value: Any) -> Any:
    return value if isinstance(value, Hashable) else str(value)
