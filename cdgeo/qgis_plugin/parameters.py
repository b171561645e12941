"""Parameter types. Each builds its QGIS definition and the command-line arguments for its value."""

from __future__ import annotations

import re
import shlex
from configparser import ConfigParser, SectionProxy
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    QgsProcessing,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterFile,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from .features import copy_features

GEOMETRY_TYPES = {
    "points": QgsProcessing.SourceType.TypeVectorPoint,
    "lines": QgsProcessing.SourceType.TypeVectorLine,
    "polygons": QgsProcessing.SourceType.TypeVectorPolygon,
    "any": QgsProcessing.SourceType.TypeVectorAnyGeometry,
}


class Invocation(NamedTuple):
    """One run of an algorithm."""

    algorithm: Any
    values: dict[str, Any]
    context: Any
    feedback: Any
    working_directory: Path  # cdgeo's; input layers are copied here

    def read_parameter(self, kind: str, name: str) -> Any:
        """Return a parameter's value as QGIS's `parameterAs<kind>` gives it."""
        return getattr(self.algorithm, f"parameterAs{kind}")(self.values, name, self.context)


class Parameter:
    """Text that is passed to an option unchanged, so that cdgeo parses its units and reports errors."""

    def __init__(self, section: SectionProxy) -> None:
        self.section = section
        self.name = section.name.rpartition(".")[2]
        self.flag, self.label = section.get("flag", ""), section["label"]

    def build_definition(self) -> Any:
        """Return the QgsProcessingParameterDefinition."""
        definition = self._create_definition()
        definition.setHelp(" ".join(self.section["help"].split()))
        if self.section.getboolean("advanced"):
            definition.setFlags(definition.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
        return definition

    def build_arguments(self, invocation: Invocation) -> list[str]:
        """Return the arguments as --flag=value, so that a value cannot be parsed as a flag."""
        return [f"{self.flag}={value}" for value in self.read_values(invocation) if value]

    def read_values(self, invocation: Invocation) -> list[str]:
        """Return the option's values, one for each occurrence of its flag."""
        return [invocation.read_parameter("String", self.name).strip()]

    def _create_definition(self) -> Any:
        return QgsProcessingParameterString(self.name, self.label, optional=True)


class ListParameter(Parameter):
    """Values separated by semicolons, since names and coordinates contain commas."""

    def read_values(self, invocation: Invocation) -> list[str]:
        return [value.strip() for value in invocation.read_parameter("String", self.name).split(";")]


class VerbatimParameter(Parameter):
    """Extra arguments with shell quoting. They are not passed to a shell."""

    def build_arguments(self, invocation: Invocation) -> list[str]:
        text = invocation.read_parameter("String", self.name)
        try:
            return shlex.split(text.replace("\\", "\\\\"))  # preserves the backslashes of Windows paths
        except ValueError as error:
            raise QgsProcessingException(f"Cannot read '{self.label}': {error}.") from error


class SwitchParameter(Parameter):
    """A checkbox for a flag that takes no value."""

    def build_arguments(self, invocation: Invocation) -> list[str]:
        return [self.flag] if invocation.read_parameter("Boolean", self.name) else []

    def _create_definition(self) -> Any:
        return QgsProcessingParameterBoolean(self.name, self.label, defaultValue=False)


class FileParameter(Parameter):
    """A file that cdgeo reads itself. With no flag, it is the command's first argument."""

    def build_arguments(self, invocation: Invocation) -> list[str]:
        path = invocation.read_parameter("File", self.name)
        flag = f"{self.flag}=" if self.flag else ""
        return [f"{flag}{Path(path).absolute()}"] if path else []

    def _create_definition(self) -> Any:
        return QgsProcessingParameterFile(self.name, self.label, optional=True)


class RasterParameter(Parameter):
    """A raster layer that is a file or a table in one, in the CRS that it has in the project."""

    def read_values(self, invocation: Invocation) -> list[str]:
        layer = invocation.read_parameter("RasterLayer", self.name)
        if layer is None:
            return []
        if layer.providerType() != "gdal":
            raise QgsProcessingException(f"'{layer.name()}' is not a file. Export it as a GeoTIFF first.")
        source = _resolve_raster_source(layer.source())
        if layer.crs().isValid() and layer.crs() != layer.dataProvider().crs():
            return [_write_vrt(source, layer, invocation.working_directory / f"{self.name.lower()}.vrt")]
        return [source]

    def _create_definition(self) -> Any:
        return QgsProcessingParameterRasterLayer(self.name, self.label, optional=True)


class FeatureParameter(Parameter):
    """A vector layer that is copied to a file, with its selection, filter and unsaved edits applied."""

    def read_values(self, invocation: Invocation) -> list[str]:
        source = invocation.read_parameter("Source", self.name)
        if source is None:
            return []
        path = _build_copy_path(self.name, source)
        self.copy_source(invocation, source, path)
        return [path]

    def copy_source(self, invocation: Invocation, source: Any, path: str) -> None:
        """Add `source` to the GeoPackage at `path`, in a layer with this parameter's name."""
        value = invocation.values.get(self.name)
        is_selection = isinstance(value, QgsProcessingFeatureSourceDefinition) and value.selectedFeaturesOnly
        copy_path = invocation.working_directory / path
        copy_features(source, copy_path, self.name.lower(), invocation.context, is_selection=is_selection)

    def _create_definition(self) -> Any:
        geometries = [GEOMETRY_TYPES[name] for name in self.section.get("geometries", "any").split()]
        return QgsProcessingParameterFeatureSource(self.name, self.label, geometries, optional=True)


class ClosureParameter(FeatureParameter):
    """Road closures, which cdgeo reads from the roads file. It must follow ROADS in a parameter list."""

    def read_values(self, invocation: Invocation) -> list[str]:
        closures = invocation.read_parameter("Source", self.name)
        roads = invocation.read_parameter("Source", "ROADS")
        if closures is not None and roads is None:
            raise QgsProcessingException("Closures need a layer of roads to close. Choose that too.")
        if closures is not None:
            self.copy_source(invocation, closures, _build_copy_path("ROADS", roads))
        elif roads is not None and "closed" in roads.fields().names():
            invocation.feedback.pushWarning(
                "These roads came with closures. None were chosen, so all are open."
            )
        return []


class ExclusionsParameter(Parameter):
    """Any number of whole vector layers that block roads."""

    def read_values(self, invocation: Invocation) -> list[str]:
        paths = []
        for number, layer in enumerate(invocation.read_parameter("LayerList", self.name), start=2):
            source = QgsProcessingUtils.variantToSource(layer, invocation.context)
            paths.append(_build_copy_path(f"exclusions_{number}", source))
            copy_path = invocation.working_directory / paths[-1]
            copy_features(source, copy_path, "exclusions", invocation.context, is_selection=False)
        return paths

    def _create_definition(self) -> Any:
        return QgsProcessingParameterMultipleLayers(
            self.name, self.label, GEOMETRY_TYPES["any"], optional=True
        )


PARAMETER_CLASSES = {
    "text": Parameter,
    "several": ListParameter,
    "verbatim": VerbatimParameter,
    "switch": SwitchParameter,
    "file": FileParameter,
    "raster": RasterParameter,
    "features": FeatureParameter,
    "closures": ClosureParameter,
    "layers": ExclusionsParameter,
}


def build_parameters(*names: str) -> list[Parameter]:
    """Return the parameters that parameters.ini defines for `names`."""
    config = _read_config()
    return [PARAMETER_CLASSES[config[name]["kind"]](config[name]) for name in names]


def list_option_names(command: str) -> list[str]:
    """Return the names of the parameters that represent the library options of `command`."""
    return [
        name for name, section in _read_config().items() if command in section.get("commands", "").split()
    ]


def _read_config() -> ConfigParser:
    config = ConfigParser(interpolation=None)
    config.read(Path(__file__).with_name("parameters.ini"), encoding="utf-8")
    return config


def _resolve_raster_source(source: str) -> str:
    """Return `source` with an absolute path, so that it is valid in cdgeo's working directory."""
    match = re.fullmatch(r'(GPKG):"?(.+?)"?:([^:]+)', source)
    if match:
        return f"{match[1]}:{Path(match[2]).absolute()}:{match[3]}"
    return str(Path(source).absolute()) if Path(source).exists() else source


def _write_vrt(source: str, layer: Any, path: Path) -> str:
    """Write to `path` a virtual raster of `source`, with the CRS that the user assigned to `layer`."""
    from osgeo import gdal

    try:
        gdal.Translate(str(path), source, format="VRT", outputSRS=layer.crs().toWkt())
    except RuntimeError as error:
        raise QgsProcessingException(f"Cannot export the CRS of '{layer.name()}': {error}") from error
    if not path.exists():
        raise QgsProcessingException(f"Cannot export the CRS of '{layer.name()}'. Export it as a GeoTIFF.")
    return str(path)


def _build_copy_path(role: str, source: Any) -> str:
    """Return a path named after `source`, since cdgeo's messages and map title use the file name."""
    name = " ".join(re.findall(r"[\w-]+", source.sourceName()))[:60] or "layer"
    return f"{role.lower()}/{name}.gpkg"
