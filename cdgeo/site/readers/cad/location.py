"""Read a drawing's georeference from its GEODATA object or a sidecar .prj file."""

import cmath
import re
from contextlib import suppress
from pathlib import Path

from ezdxf.document import Drawing as Document
from pyproj import CRS
from pyproj.exceptions import CRSError

from cdgeo.errors import emit_warning
from cdgeo.site.readers.layer import DrawingGeoreference
from cdgeo.site.readers.text import decode_text

# AutoCAD defines a CRS in the XML of MapGuide's dictionary, which also lists its other names.
_EPSG_ALIAS = re.compile(r"<Alias\b([^>]*)>(?:(?!</Alias>).)*<Namespace>EPSG Code", re.DOTALL)
_NAME = re.compile(r"<Name>([^<]{1,80})")


def read_georeference(document: Document, path: Path, source: str) -> DrawingGeoreference | None:
    """Return the projected CRS and tie point that `document` declares, or None."""
    geodata = document.modelspace().get_geodata()
    if geodata is not None and (definition := geodata.coordinate_system_definition.strip()):
        if not (crs := _parse_projected_crs(definition, source)):
            return None
        design_point = complex(*geodata.dxf.design_point.vec2)
        reference_point = complex(*geodata.dxf.reference_point.vec2)
        north = complex(*tuple(geodata.dxf.north_direction)[:2]) or 1j
        return DrawingGeoreference(crs, design_point, reference_point, cmath.phase(1j / north))
    for file in (path.with_suffix(".prj"), path.with_suffix(".PRJ")):
        if file.is_file():
            crs = _parse_projected_crs(decode_text(file.read_bytes(), source, "cp1252").strip(), source)
            return DrawingGeoreference(crs) if crs else None
    return None


def _parse_projected_crs(definition: str, source: str) -> CRS | None:
    aliases = [alias for alias in _EPSG_ALIAS.findall(definition) if '"CoordinateSystem"' in alias]
    codes = [f"EPSG:{code}" for alias in aliases for code in re.findall(r'\bid="(\d+)"', alias)]
    is_code_or_wkt = re.match(r"(?i)(EPSG:)?\d+$|[A-Z_]+\[", definition)
    for text in [definition] if is_code_or_wkt else codes:
        with suppress(CRSError):
            if (crs := CRS(text)).is_projected:
                return crs.to_2d()
    name = match[1] if (match := _NAME.search(definition)) else definition[:80]
    emit_warning(f"{source} declares the coordinate system {name!r}, which is not a known projected CRS.")
    return None
