"""Features from GeoParquet, or from a plain Parquet table with coordinate or geometry columns."""

import json
from pathlib import Path
from typing import Any

import geopandas as gpd
from pyproj.exceptions import CRSError
from shapely.errors import GEOSException

from cdgeo.errors import InputError
from cdgeo.site.readers.layer import Layer, as_text
from cdgeo.site.readers.tables.rows import read_rows


def read_parquet(path: Path, source: str, encoding: str | None) -> list[Layer]:
    """Read a Parquet file. `encoding` is unused, because Parquet text is always UTF-8."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError as error:
        raise InputError(
            f"{source} is Parquet, which needs the extra cdgeo[parquet]. Add it with: pip install pyarrow"
        ) from error
    try:
        with path.open("rb") as file:
            if b"geo" in (parquet.read_schema(file).metadata or {}):
                frame = gpd.read_parquet(file)
                frame = frame.reset_index(drop=not any(frame.index.names))
                return [Layer(frame.set_axis(range(1, len(frame) + 1)), source, path.stem)]
            table = parquet.read_table(file)
    except (ArrowException, OSError, ValueError, KeyError, CRSError, GEOSException) as error:
        raise InputError(
            f"{source} cannot be read as Parquet ({str(error)[:200].strip(' .')}). It may be damaged or "
            "truncated. Save or download it again."
        ) from error
    rows = [[_format_cell(value) for value in row.values()] for row in table.to_pylist()]
    return [read_rows([table.column_names, *rows], source, path.stem)]


def _format_cell(value: Any) -> str:
    if isinstance(value, bytes):
        return value.hex()
    return json.dumps(value, default=str) if isinstance(value, list | dict) else as_text(value)
