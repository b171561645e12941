"""Features from the rows of a CSV file or a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import geopandas as gpd
import pandas as pd

from cdgeo.errors import InputError
from cdgeo.site.readers.layer import Layer, as_text
from cdgeo.site.readers.tables.header import HEADER_SEARCH_ROWS, find_header, make_no_coordinates_error
from cdgeo.site.readers.tables.positions import read_positions


def read_csv(text: str, source: str, name: str) -> Layer:
    """Read the delimited `text`, using the delimiter that yields coordinate columns."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # one WKT cell can be most of the file
    declared = re.match(r'"?sep=([^"\r\n\0])', text, re.IGNORECASE)
    headers = {
        delimiter: header
        for delimiter in (declared[1] if declared else ",;\t| ")
        if (header := find_header(list(islice(_split_rows(text, delimiter), 2 * HEADER_SEARCH_ROWS))))
    }
    if not headers:
        raise make_no_coordinates_error(source)

    # A wrong delimiter leaves each row in one cell, and "lat;lon" then matches as a position column.
    def rank_delimiter(delimiter: str) -> tuple[bool, bool, int]:
        header = headers[delimiter]
        return delimiter == " ", "position" in header.columns, -len(header.headings)

    delimiter = min(headers, key=rank_delimiter)
    return read_rows(_split_rows_strictly(text, delimiter, source), source, name)


def read_rows(rows: list[list[str]], source: str, name: str) -> Layer:
    """Build a layer from the `rows` below the header. Each feature's number is its row number."""
    header = find_header(rows)
    if header is None:
        raise make_no_coordinates_error(source)
    if header.has_duplicates:
        raise InputError(f"{source} has several columns for one coordinate. Rename or delete all but one.")
    headings = header.headings
    body = {
        row_number: _pad_row(row, headings, f"Row {row_number} of {source}")
        for row_number, row in enumerate(rows[header.row + 1 :], start=header.row + 2)
        if any(row) and row != headings and not (row[0].startswith("#") and not any(row[1:]))
    }
    table = pd.DataFrame(list(body.values()), index=list(body), columns=range(len(headings)), dtype=object)
    geometry, kind = read_positions(table, header, source)
    table = table.where(table != "", None).set_axis(headings, axis=1)
    named_columns = [i for i, heading in enumerate(headings) if heading not in ("", "geometry")]
    attribute_columns = [i for i in named_columns if i not in header.columns.values()]
    return Layer(gpd.GeoDataFrame(table.iloc[:, attribute_columns], geometry=geometry), source, name, kind)


def _split_rows(text: str, delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    lines = io.StringIO(text.replace("\0", "").rstrip("\x1a"), newline=None)
    for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict):
        yield [as_text(cell) for cell in row]


def _split_rows_strictly(text: str, delimiter: str, source: str) -> list[list[str]]:
    """Split all of `text`. Raise InputError for an unclosed quote, which would consume later rows."""
    rows: list[list[str]] = []
    padding = rf'(?<=")[ \xa0]+(?=[{re.escape(delimiter.strip(" "))}\r\n]|\Z)'
    try:
        rows.extend(_split_rows(re.sub(padding, "", text), delimiter, strict=True))
    except csv.Error as error:
        raise InputError(
            f"Row {len(rows) + 1} of {source} has a quote that does not close at the end of its cell. "
            "Close it, or double each quote that is part of the text."
        ) from error
    return rows


def _pad_row(row: list[str], headings: list[str], row_label: str) -> list[str]:
    if any(row[len(headings) :]):
        raise InputError(
            f"{row_label} has {len(row)} cells, but the header has {len(headings)}. Quote any text and "
            "numbers that contain the delimiter, or save the table with semicolons."
        )
    return (row + [""] * len(headings))[: len(headings)]
