"""Read layers from a path: a file, a directory or an archive."""

import gzip
import re
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from cdgeo.errors import InputError, emit_warning
from cdgeo.site.messages import format_list
from cdgeo.site.readers.format_advice import RASTER_ADVICE, VECTOR_ADVICE, reject_non_vector_file
from cdgeo.site.readers.formats import READERS, read_generic_format
from cdgeo.site.readers.gdal import UNKNOWN_FORMAT
from cdgeo.site.readers.layer import LAYER_SEPARATOR, Layer
from cdgeo.site.readers.nesting import MAX_NESTING_DEPTH, make_nesting_error

MAX_FILE_MB = 250
_MAX_ARCHIVE_DEPTH = 3  # a KMZ in a ZIP in a ZIP
_ARCHIVE_SUFFIXES = {".zip", ".kmz", ".shz", ".gz"}
_SHAPEFILE_PARTS = {".dbf", ".shx", ".prj", ".cpg"}
# A file with one of these suffixes is a sidecar of the file with the same stem.
_SIDECAR_SUFFIX = re.compile(
    r"(\.(dbf|shx|prj|cpg|qpj|qix|sbn|sbx|qmd|qml|csvt|dat|id|map|ind|mid|xsd|gfs|aux|xml|ovr|hdr|tfw|jgw|pgw|wld)|"
    r"-(wal|shm|journal))$",
    re.IGNORECASE,
)
_SYSTEM_FILE = re.compile(r"\.|~\$|__MACOSX$|Thumbs\.db$|desktop\.ini$")  # OS metadata files
# Icons and balloon styles. `read_kml` reports overlays.
_KMZ_ASSET_SUFFIXES = {".png", ".jpg", ".jpeg", ".gif", ".xsl"}
_RASTER_SUFFIXES = {".tif", ".tiff", ".asc", ".img", ".bil", ".hgt", ".jp2"}


@dataclass
class _PathReadState:
    """Mutable state while reading one path, which may contain directories and archives."""

    encoding: str | None
    archive_depth: int = 0  # number of nested archives that are open
    unpacked_bytes: int = 0  # total over all archives
    skipped_files: list[str] = field(default_factory=list)


def read_path(path_spec: str | Path, encoding: str | None = None) -> list[Layer]:
    """Read every layer at `path_spec`, or only that named by a `:LAYER` or `|layername=LAYER` suffix."""
    path, layer_name = split_layer_suffix(path_spec)
    state = _PathReadState(encoding)
    try:
        if not is_existing_path(path):
            raise InputError(f"{path} does not exist. Check the file name and the directory.")
        layers = [layer for layer in _read_entry(path, str(path), state) if len(layer.frame)]
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except RecursionError:
        raise make_nesting_error(str(path)) from None
    if state.skipped_files:
        skipped = format_list(state.skipped_files, max_items=12)
        emit_warning(f"Skipped files that cdgeo cannot read as features: {skipped}.")
    if layer_name is None:
        return layers
    if matches := [layer for layer in layers if _has_name(layer, layer_name)]:
        return matches
    names = format_list((repr(layer.name) for layer in layers), max_items=12) or "none"
    raise InputError(f"{path} has no layer {layer_name!r} with features. Available layers: {names}.")


def split_layer_suffix(path_spec: str | Path) -> tuple[Path, str | None]:
    """Split `path_spec` into a path and a layer name, which is None if there is no layer suffix."""
    text = re.sub(r"^~(?=[/\\])", lambda _: str(Path.home()), str(path_spec))
    match = re.fullmatch(r"(.+?\.\w+)(?:\|layername=|:)(.+)", text)
    if match and is_existing_path(match[1]) and not is_existing_path(text):
        return Path(match[1]), match[2]
    return Path(text), None


def is_existing_path(path: str | Path) -> bool:
    """Return whether `path` exists. Return False for text that is not a valid path."""
    try:
        return Path(path).exists()
    except OSError, ValueError:
        return False


def check_size(size_bytes: int, source: str) -> None:
    """Raise InputError if `size_bytes` exceeds `MAX_FILE_MB`."""
    if size_bytes > MAX_FILE_MB * 1e6:
        raise InputError(
            f"{source} is larger than the maximum of {MAX_FILE_MB} MB. "
            "Clip it to the site first, with QGIS, ogr2ogr or osmium."
        )


def is_system_file(name: str) -> bool:
    """Return whether `name` is an operating system's metadata file, or is inside such a directory."""
    return any(map(_SYSTEM_FILE.match, Path(name).parts))


def is_sidecar(name: str, names: set[str]) -> bool:
    """Return whether `name` is a sidecar file, such as a .prj, of a file in `names` (lower case)."""
    if not (suffix_match := _SIDECAR_SUFFIX.search(name)):
        return False
    stem = name[: suffix_match.start()].lower().removesuffix(".aux")
    return any(
        other == stem or (other.rpartition(".")[0] == stem and not _SIDECAR_SUFFIX.search(other))
        for other in names
    )


def _has_name(layer: Layer, name: str) -> bool:
    layer_name = layer.name.casefold()
    return name.casefold() in [layer_name, *layer_name.split(LAYER_SEPARATOR)]


def _read_entry(path: Path, source: str, state: _PathReadState) -> list[Layer]:
    suffix = path.suffix.lower()
    if path.is_dir() and suffix != ".gdb":
        return _read_directory(path, source, state)
    size_bytes = sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    check_size(size_bytes, source)
    if not size_bytes:
        raise InputError(f"{source} is empty. Save or download it again.")
    is_extract = {".osm", ".pbf"} & {extension.lower() for extension in path.suffixes[-2:]}
    if is_extract and suffix not in {*READERS, ".zip"}:
        advice = "Turn an OpenStreetMap extract into a site with `cdgeo osm`, or pass it as --osm."
        raise _make_format_error(source, advice)
    if suffix in _RASTER_SUFFIXES:
        raise _make_format_error(source, RASTER_ADVICE)
    try:
        layers = _read_file(path, source, state)
    except InputError:
        reject_non_vector_file(path, source)
        raise
    if not layers:
        reject_non_vector_file(path, source)
    return layers


def _read_file(path: Path, source: str, state: _PathReadState) -> list[Layer]:
    suffix = path.suffix.lower()
    if suffix in _ARCHIVE_SUFFIXES:
        return _read_archive(path, source, state)
    if reader := READERS.get(".shp" if suffix in _SHAPEFILE_PARTS else suffix):
        return reader(path, source, state.encoding)
    try:
        return read_generic_format(path, source, state.encoding)
    except InputError as error:
        if UNKNOWN_FORMAT not in str(error):
            raise
        raise _make_format_error(source, VECTOR_ADVICE) from error


def _make_format_error(source: str, advice: str) -> InputError:
    return InputError(f"{source} is not in a supported format for a site. {advice}")


def _read_directory(directory: Path, source: str, state: _PathReadState) -> list[Layer]:
    design_path = directory / "design.gpkg"  # the other files of an output directory duplicate it
    is_output_directory = design_path.exists() and (directory / "summary.json").exists()
    layers = []
    for path in [design_path] if is_output_directory else _iterate_data_files(directory, source):
        member = f"{source}/{path.relative_to(directory).as_posix()}"
        suffix = path.suffix.lower()
        if suffix in _KMZ_ASSET_SUFFIXES and source.lower().endswith(".kmz"):
            continue
        try:
            member_layers = None if path.is_dir() and suffix != ".gdb" else _read_entry(path, member, state)
        except InputError:
            if suffix in {*READERS, *_ARCHIVE_SUFFIXES} - {".txt", ".vrt", ".gz"}:
                raise  # a vector format: skipping the file would give an incomplete site
            member_layers = None
        if member_layers is None:
            state.skipped_files.append(member)
        layers += member_layers or []
    if not layers and state.archive_depth <= 1:
        detail = f", only {format_list(state.skipped_files)}" if state.skipped_files else ""
        raise InputError(
            f"{source} contains no vector data{detail}. Pass a GeoPackage, GeoJSON, shapefile or similar."
        )
    return layers


def _iterate_data_files(directory: Path, source: str, depth: int = 0) -> Iterator[Path]:
    if depth > MAX_NESTING_DEPTH:
        raise make_nesting_error(source)
    paths = sorted(path for path in directory.iterdir() if not is_system_file(path.name))
    names = {path.name.lower() for path in paths}
    for path in paths:
        if path.is_dir() and path.suffix.lower() != ".gdb" and not path.is_symlink():
            yield from _iterate_data_files(path, source, depth + 1)
        elif not is_sidecar(path.name, names):
            yield path


def _read_archive(path: Path, source: str, state: _PathReadState) -> list[Layer]:
    if state.archive_depth == _MAX_ARCHIVE_DEPTH:
        raise make_nesting_error(source, _MAX_ARCHIVE_DEPTH)
    extract = _extract_gzip if path.suffix.lower() == ".gz" else _extract_zip
    with tempfile.TemporaryDirectory() as temporary_directory:
        try:
            extract(path, Path(temporary_directory), source, state)
        except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
            raise InputError(
                f"{source} cannot be extracted: it is damaged, encrypted or not a ZIP archive. "
                "Download it again, or extract it and pass the file inside."
            ) from error
        state.archive_depth += 1
        try:
            return _read_directory(Path(temporary_directory), source, state)
        finally:
            state.archive_depth -= 1


def _extract_zip(path: Path, directory: Path, source: str, state: _PathReadState) -> None:
    with zipfile.ZipFile(path) as archive:
        state.unpacked_bytes += sum(member.file_size for member in archive.infolist())
        check_size(state.unpacked_bytes, source)
        name_counts = Counter(member.filename for member in archive.infolist() if not member.is_dir())
        if duplicates := format_list(name for name, count in name_counts.items() if count > 1):
            emit_warning(f"{source} has duplicate members: {duplicates}. Only the last copy was read.")
        archive.extractall(directory)


def _extract_gzip(path: Path, directory: Path, source: str, state: _PathReadState) -> None:
    with gzip.open(path) as file:
        data = file.read(MAX_FILE_MB * 10**6 + 1)
    state.unpacked_bytes += len(data)
    check_size(state.unpacked_bytes, source)
    (directory / path.stem).write_bytes(data)
