"""Attributes that were packed into one cell: OpenStreetMap's tags, Overture's names, KML's balloons."""

import ast
import html
import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

_HSTORE_PAIR = re.compile(r'"((?:[^"\\]|\\.)*+)"\s*=>\s*"((?:[^"\\]|\\.)*+)"')
_LINE_BREAK = re.compile(r"(?i)<(?:br|/?p|/?li|/?div|/?tr)\b[^<>]*>")
_CELL_END = re.compile(r"(?i)</t[dh]\s*>")
_KEY_VALUE_LINE = re.compile(r"([^\W\d][\w :-]{0,40}?)\s*(?:\t|=|:\s|:(?![\w:]*\s*[\t=]))(.*)")


def parse_nested_value(cell: Any) -> Any:
    """Return the list or mapping in `cell`, which may be an object, JSON or a Python literal.

    Return None for a missing value, and any other value unchanged.
    """
    if isinstance(cell, np.ndarray):
        return cell.tolist()
    if isinstance(cell, str) and cell.lstrip().startswith(("{", "[")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
                return parse(cell.strip())
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell


def get_primary_name(cell: Any) -> Any:
    """Return the `primary` entry of an Overture `names` value, or any other `cell` unchanged."""
    names = parse_nested_value(cell)
    return names.get("primary") if isinstance(names, dict) else cell


def unpack_tags(cell: Any) -> dict[str, Any]:
    """Parse tags from `cell`, which is hstore, as in GDAL's `other_tags`, or a JSON object."""
    cell = parse_nested_value(cell)
    if isinstance(cell, str):
        return {key: re.sub(r"\\(.)", r"\1", value) for key, value in _HSTORE_PAIR.findall(cell)}
    return {str(key): value for key, value in cell.items()} if isinstance(cell, dict) else {}


def unpack_description(cell: Any) -> dict[str, Any]:
    """Parse attributes from a description: a two-column HTML table, or lines such as `ONEWAY: FT`."""
    if not isinstance(cell, str):
        return {}
    if _LINE_BREAK.search(cell):  # in HTML, only tags break lines
        cell = _CELL_END.sub("\t", _LINE_BREAK.sub("\n", " ".join(cell.split())))
    lines = html.unescape(re.sub(r"<[^<>]*>", "", cell)).splitlines()
    pairs = filter(None, (_KEY_VALUE_LINE.fullmatch(line.strip()) for line in lines))
    return {pair[1]: pair[2].strip() for pair in pairs if pair[2].strip().lower() != "<null>"}
