"""KML reader: one layer per folder, without overlays or label points."""

import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from xml.dom import minidom
from xml.parsers.expat import ExpatError

import numpy as np
import shapely

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.readers.gdal import read_layers_from_bytes
from cdgeo.site.readers.layer import LAYER_SEPARATOR, Layer, normalize_key
from cdgeo.site.readers.nesting import check_nesting_depth
from cdgeo.site.readers.text import as_utf8

_OVERLAY = re.compile(rb"(?s)<((?:\w+:)?(?:Ground|Screen|Photo)Overlay)\b(?:[^>]*/>|.*?(?:</\1\s*>|\Z))")
_CONTAINER = re.compile(rb"<(/?)(?:\w+:)?(Folder|Document|MultiGeometry)\b[^<>]*(?<!/)>")
_COORDINATES = re.compile(rb"(<(?:\w+:)?coordinates\s*>)([^<]+)")
_NUMBER = rb"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_TUPLES = re.compile(rb"(?:%b,%b(?:,(?:%b)?)?(?:\s++|\Z))*+" % (_NUMBER, _NUMBER, _NUMBER))
_LABEL_FOLDERS = ("featurelabels", "labels")  # ArcGIS's and Global Mapper's folders of label points
_MAX_EXTENT_DEG = 1  # wrongly grouped numbers give a much larger extent


def read_kml(path: Path, source: str, encoding: str | None) -> list[Layer]:
    """Read each KML folder of `path` as a layer."""
    data = as_utf8(path.read_bytes(), source, encoding)
    tags = _CONTAINER.findall(data)
    check_nesting_depth((-1 if slash else 1 for slash, _ in tags), source)
    links = re.findall(rb"(?s)<NetworkLink\b.*?<href>(.*?)<", data)
    if any(b"://" in link or ".kmz/" not in source.lower() for link in links):  # every file in a KMZ is read
        emit_warning(
            f"{source} links to other files, which were not read. Save their features in it to use them."
        )
    data, overlay_count = _OVERLAY.subn(b"", data)
    if overlay_count:
        emit_warning(f"Skipped the image overlays of {source}, as they are not vector features.")
    data = _COORDINATES.sub(lambda match: match[1] + _normalize_coordinates(match[2], source), data)
    tag_sequence = b"".join(slash + name + b" " for slash, name in tags if name != b"MultiGeometry")
    if re.search(rb"(?:^| )Folder [FD]| Document [FD]", tag_sequence):
        with suppress(ExpatError):  # GDAL's parser is more lenient, or reports the error
            data = _qualify_folder_names(data)
    layers = read_layers_from_bytes(data, f"{path.stem}.kml", source)
    return [_drop_label_points(layer) for layer in layers if not _is_label_layer(layer)]


def _normalize_coordinates(text: bytes, source: str) -> bytes:
    """Return `text` with commas within each coordinate tuple and spaces between tuples."""
    normalized = re.sub(rb" ?, ?", b",", b" ".join(text.split()))
    for candidate in (text.strip(), normalized):
        if _TUPLES.fullmatch(candidate):
            return candidate
    numbers = re.split(rb"[ ,]+", normalized.strip(b","))
    dimensions = [dimension for dimension in (2, 3) if _is_plausible_shape(numbers, dimension)]
    if len(dimensions) != 1:
        excerpt = normalized[:60].decode(errors="replace")
        raise InputError(
            f"{source} has coordinates that cannot be split into points: {excerpt!r}. Write each as LON,LAT "
            "with decimal points, and put a space between one and the next."
        )
    emit_warning(f"{source} has misplaced commas or spaces in its coordinates. They were corrected.")
    points = [numbers[offset : offset + dimensions[0]] for offset in range(0, len(numbers), dimensions[0])]
    return b" ".join(b",".join(point) for point in points)


def _is_plausible_shape(numbers: list[bytes], dimension: int) -> bool:
    """Return whether `numbers`, in tuples of `dimension`, are lon/lat points within `_MAX_EXTENT_DEG`."""
    if len(numbers) % dimension or not all(re.fullmatch(_NUMBER, number) for number in numbers):
        return False
    lonlat = np.array([float(number) for number in numbers]).reshape(-1, dimension)[:, :2]
    return bool((np.abs(lonlat) <= (360, 90)).all() and np.ptp(lonlat, axis=0).max() < _MAX_EXTENT_DEG)


def _qualify_folder_names(kml: bytes) -> bytes:
    """Rename each nested Folder and Document to its full path, because GDAL discards the hierarchy."""
    document = minidom.parseString(kml)
    paths: dict[int, str] = {}
    for folder in document.getElementsByTagName("*"):
        if folder.localName not in ("Folder", "Document") or folder.parentNode is document.documentElement:
            continue
        names = [node for node in folder.childNodes if node.localName == "name"]
        folder_name = "".join(getattr(node, "data", "") for name in names for node in name.childNodes).strip()
        parent_path = paths.get(id(folder.parentNode))
        paths[id(folder)] = LAYER_SEPARATOR.join(filter(None, [parent_path, folder_name]))
        for name in names:
            folder.removeChild(name)
        name_element = document.createElement(f"{folder.prefix}:name" if folder.prefix else "name")
        name_element.appendChild(document.createTextNode(paths[id(folder)]))
        folder.insertBefore(name_element, folder.firstChild)
    return document.toxml("utf-8")


def _is_label_layer(layer: Layer) -> bool:
    has_label_name = normalize_key(layer.name.rpartition(LAYER_SEPARATOR)[2]) in _LABEL_FOLDERS
    if is_label_layer := has_label_name and set(layer.frame.geom_type) == {"Point"}:
        emit_warning(f"Skipped {layer.source}, which contains only label points.")
    return is_label_layer


def _drop_label_points(layer: Layer) -> Layer:
    """Drop the label point from each placemark that also has a line or a polygon."""
    shapes = layer.frame.geometry.to_numpy().copy()
    for row in np.flatnonzero(layer.frame.geom_type == "GeometryCollection"):
        parts = shapely.get_parts(shapes[row])
        if len(non_points := parts[shapely.get_dimensions(parts) > 0]):
            shapes[row] = non_points[0] if len(non_points) == 1 else shapely.geometrycollections(non_points)
    return replace(layer, frame=layer.frame.set_geometry(shapes, crs=layer.frame.crs))
