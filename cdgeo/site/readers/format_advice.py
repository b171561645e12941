"""Error messages, by suffix, for files that cannot be read as a site or as a raster."""

from pathlib import Path

from cdgeo.errors import InputError

VECTOR_ADVICE = "Save it as GeoPackage, GeoJSON, GeoParquet, shapefile, FileGDB, KML, GPX, DXF, CSV or XLSX."
RASTER_ADVICE = "Pass a raster as --dem, --cost-raster or --mask."
RASTERIZE_ADVICE = (
    "Make contours or spot heights into a GeoTIFF, with TIN interpolation in QGIS. Give areas in the site "
    "file, with the role costly or exclusion."
)
_DXF_ADVICE = "Export its plan as DXF, from the program that made it."
_EXPORT_ADVICE = "Export its layers as a GeoPackage, from the program that made it."
_GRID_ADVICE = "Make a GeoTIFF of the bare ground from it, and pass that as --dem."
_TRACE_ADVICE = "Place it with the Georeferencer in QGIS, and trace the site into a GeoPackage."

# For each group of suffixes, the name of the format and the advice.
_NOT_VECTOR = {
    ".dwg": ("a DWG drawing", "Save it as DXF, in a CAD program or the ODA File Converter."),
    ".pdf": ("a PDF", "Ask for the drawing as DXF, or trace it into a GeoPackage in QGIS."),
    ".las .laz .e57": ("a point cloud", _GRID_ADVICE),
    ".ifc .stp .step .skp .rvt": ("a 3D model", _DXF_ADVICE),
    ".svg": ("an SVG image", _DXF_ADVICE),
    ".png .jpg .jpeg .gif .webp": ("an image", _TRACE_ADVICE),
    ".nc .h5 .grd": ("a raster", RASTER_ADVICE),
    ".7z .rar .tar .xz .bz2": ("an archive other than ZIP", "Unpack it first."),
    ".mdb .accdb": ("an Access database or a personal geodatabase", _EXPORT_ADVICE),
    ".xls": ("an Excel 97-2003 workbook", "Save it as XLSX."),
    ".doc .docx .ppt .pptx": ("a Word or PowerPoint document", "Save its positions as CSV."),
    ".qgs .qgz .qlr": ("a QGIS project or layer file", _EXPORT_ADVICE),
    ".mxd .aprx .lyr .lyrx .mapx": ("an ArcGIS project or layer file", _EXPORT_ADVICE),
    ".landxml": ("LandXML", "Export its lines as DXF, and its surface as GeoTIFF for --dem."),
    ".html .htm": ("a web page", "Download the data again, after any login."),
    ".pmtiles .mbtiles": ("a set of map tiles", "Ask for the data behind them."),
    ".arrow .feather": ("an Arrow or Feather table", "Save it as GeoParquet."),
}
_NOT_RASTER = {
    ".geojson .json .shp .fgb .gdb .gpkg .gml .kml .kmz .dxf .dwg": ("vector data", RASTERIZE_ADVICE),
    ".las .laz .e57": ("a point cloud", _GRID_ADVICE),
    ".xyz .txt .pts .csv .xml .landxml": ("a list of points with no regular grid", _GRID_ADVICE),
}


def reject_non_vector_file(path: Path, source: str) -> None:
    """Raise InputError if the suffix of `path`, which gave no features, is that of an unsupported format."""
    _reject_suffix(path, source, _NOT_VECTOR, "which cdgeo cannot use as it is")


def reject_non_raster_file(path: Path, source: str) -> None:
    """Raise InputError if the suffix of `path`, which did not open as a raster, is that of another format."""
    _reject_suffix(path, source, _NOT_RASTER, "and not a raster")


def _reject_suffix(path: Path, source: str, formats: dict[str, tuple[str, str]], reason: str) -> None:
    for suffixes, (name, advice) in formats.items():
        if path.suffix.lower() in suffixes.split():
            raise InputError(f"{source} is {name}, {reason}. {advice}")
