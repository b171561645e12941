"""Copy a QGIS feature source to a GeoPackage for cdgeo to read."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsFields,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsVectorFileWriter,
)

SCALAR_TYPES = (1, 2, 3, 4, 5, 6, 10)  # Qt's type ids for bool, the integers, double and text


def copy_features(source: Any, path: Path, layer_name: str, context: Any, *, is_selection: bool) -> None:
    """Add `source` to the GeoPackage at `path`. If `is_selection`, omit the `role` field."""
    if not source.sourceCrs().isValid():
        raise QgsProcessingException(
            f"The layer '{source.sourceName()}' has no CRS. Set it under Layer > Set CRS of Layer(s)."
        )
    excluded_names = {"role"} if is_selection else set()
    fields, field_indices = _select_scalar_fields(source.fields(), excluded_names)
    writer = _create_writer(source, fields, path, layer_name, context)
    # cdgeo repairs invalid geometries itself, with a warning.
    skip_validation = QgsProcessingFeatureSource.Flag.FlagSkipGeometryValidityChecks
    feature_count = 0
    for feature in source.getFeatures(QgsFeatureRequest(), skip_validation):
        feature_copy = QgsFeature(fields)
        feature_copy.setGeometry(feature.geometry())
        feature_copy.setAttributes([feature[index] for index in field_indices])
        feature_count += 1
        if not writer.addFeature(feature_copy):
            raise QgsProcessingException(f"Cannot copy '{source.sourceName()}': {writer.errorMessage()}")
    del writer  # only this closes the file
    if is_selection and not feature_count:
        raise QgsProcessingException(
            f"Nothing is selected in '{source.sourceName()}'. Select some, or use the whole layer."
        )


def _select_scalar_fields(fields: Any, excluded_names: set[str]) -> tuple[Any, list[int]]:
    """Return the text and numeric `fields`, and their indices in the source.

    GeoPackage names are case-insensitive, so a duplicate gets trailing underscores, which cdgeo ignores.
    """
    scalar_fields, field_indices, used_names = QgsFields(), [], set()
    for index, field in enumerate(fields):
        type_id = getattr(field.type(), "value", field.type())
        if type_id in SCALAR_TYPES and field.name().lower() not in excluded_names:
            while field.name().lower() in used_names:
                field.setName(f"{field.name()}_")
            field.setLength(0)
            scalar_fields.append(field)
            field_indices.append(index)
            used_names.add(field.name().lower())
    return scalar_fields, field_indices


def _create_writer(source: Any, fields: Any, path: Path, layer_name: str, context: Any) -> Any:
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName, options.layerName, options.fileEncoding = "GPKG", layer_name, "UTF-8"
    # The user's own `fid` may be repeated or empty, and a field may be called `geom`.
    options.layerOptions = ["FID=cdgeo_row", "GEOMETRY_NAME=cdgeo_shape", "SPATIAL_INDEX=NO"]
    path.parent.mkdir(exist_ok=True)
    if path.exists():
        options.actionOnExistingFile = QgsVectorFileWriter.ActionOnExistingFile.CreateOrOverwriteLayer
    crs, transforms = source.sourceCrs(), context.transformContext()
    writer = QgsVectorFileWriter.create(str(path), fields, source.wkbType(), crs, transforms, options)
    if writer.errorMessage():
        raise QgsProcessingException(f"Cannot copy '{source.sourceName()}': {writer.errorMessage()}")
    return writer
