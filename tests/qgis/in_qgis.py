"""Run the plugin inside QGIS's own Python, and write the results to scenario_results.json.

Arguments: the profile's plugin directory, and a Python that has cdgeo. test_plugin.py checks the results.
"""

import json
import os
import shutil
import subprocess
import sys
import traceback
from pathlib import Path

import qgis.utils
from qgis import core
from qgis.PyQt.QtCore import QSize

QUICK_FLAGS = "--cell 20m --restarts 1 --method reattachment"
SCENARIOS = []
register_scenario = SCENARIOS.append
get_project = core.QgsProject.instance


class RecordingFeedback(core.QgsProcessingFeedback):
    """Records the messages and progress that QGIS would display."""

    def __init__(self, cancel=False):
        super().__init__()
        self.recorded = {"errors": [], "warnings": [], "stages": [], "progress": [], "table": ""}
        self.should_cancel = cancel
        self.progressChanged.connect(self.recorded["progress"].append)

    def setProgressText(self, text):
        self.recorded["stages"].append(text)
        if self.should_cancel:
            self.cancel()

    def pushWarning(self, text):
        self.recorded["warnings"].append(text)

    def reportError(self, text, fatal=False):
        self.recorded["errors"].append(text)

    def pushConsoleInfo(self, text):
        self.recorded["table"] += text


def run_algorithm(name, values, *, cancel=False):
    """Run an algorithm, and load its results as the toolbox does."""
    from processing.gui.Postprocessing import handleAlgorithmResults

    algorithm = core.QgsApplication.processingRegistry().createAlgorithmById(f"cdgeo:{name}")
    feedback, context = RecordingFeedback(cancel), core.QgsProcessingContext()
    context.setProject(get_project())
    outputs, ok = algorithm.run({"OUTPUT": "TEMPORARY_OUTPUT", **values}, context, feedback)
    handleAlgorithmResults(algorithm, context, core.QgsProcessingFeedback(), False)
    loaded = get_project().layerTreeRoot().layerOrder()
    layers = {layer.name(): describe_layer(layer) for layer in loaded}
    tables = {
        layer.name(): layer.featureCount()
        for layer in get_project().mapLayers().values()
        if not layer.isSpatial()
    }
    return {"ok": ok, "outputs": outputs, "layers": layers, "tables": tables, **feedback.recorded}


def describe_layer(layer):
    """Return the colours that QGIS gives each feature. It lists an ELSE rule's even if that is not drawn."""
    context, renderer = core.QgsRenderContext(), layer.renderer().clone()
    context.expressionContext().appendScopes(core.QgsExpressionContextUtils.globalProjectLayerScopes(layer))
    renderer.startRender(context, layer.fields())
    colours = []
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        colours.append([symbol.color().name() for symbol in renderer.symbolsForFeature(feature, context)])
    renderer.stopRender(context)
    return {"colours": colours, "labelled": layer.labelsEnabled(), "renderer": renderer.type()}


def render_layers(layers, path):
    """Render `layers`, top first, to `path`, and return the labels that were placed."""
    settings = core.QgsMapSettings()
    settings.setLayers(layers)
    settings.setDestinationCrs(layers[0].crs())
    settings.setOutputSize(QSize(1200, 900))
    settings.setExtent(settings.fullExtent().scaled(1.3))
    job = core.QgsMapRendererSequentialJob(settings)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(path)
    return [label.labelText for label in job.takeLabelingResults().labelsWithinRect(settings.visibleExtent())]


def create_memory_layer(geometry_type, rows, fields="field=name:string"):
    """Return a memory layer in the tiny site's CRS. A row is WKT in local metres, then attributes."""
    layer = core.QgsVectorLayer(
        f"{geometry_type}?crs=EPSG:32631&{fields}", f"My <{geometry_type}s>", "memory"
    )
    get_project().addMapLayer(layer, addToLegend=False)
    layer.startEditing()
    for wkt, *attributes in rows:
        feature, geometry = core.QgsFeature(layer.fields()), core.QgsGeometry.fromWkt(wkt)
        geometry.translate(500_000, 5_000_000)
        feature.setGeometry(geometry)
        feature.setAttributes(attributes)
        layer.addFeature(feature)
    return layer  # its features are all unsaved edits


def select_features(layer, expression):
    layer.selectByExpression(expression)
    return core.QgsProcessingFeatureSourceDefinition(layer.id(), selectedFeaturesOnly=True)


@register_scenario
def list_algorithms():
    algorithms = core.QgsApplication.processingRegistry().providerById("cdgeo").algorithms()
    return {
        algorithm.displayName(): {
            "": algorithm.shortHelpString(),
            **{p.name(): p.help() for p in algorithm.parameterDefinitions()},
        }
        for algorithm in algorithms
    }


@register_scenario
def render_stored_styles():
    names = ("targets", "starts", "junctions", "roads")
    names += (*(f"exclusions|geometrytype={kind}" for kind in ("Point", "LineString", "Polygon")), "boundary")
    layers = [core.QgsVectorLayer(f"stored/design.gpkg|layername={name}", name) for name in names]
    return {
        "labels": render_layers(layers, "stored.png"),
        **{layer.name(): describe_layer(layer) for layer in layers},
    }


@register_scenario
def render_stored_lines():
    names = ("targets", "barrier_lines", "shortcuts", "roads", "containment", "boundary", "perimeter")
    layers = [core.QgsVectorLayer(f"stored_lines/design.gpkg|layername={name}", name) for name in names]
    return {
        "labels": render_layers(layers, "lines.png"),
        **{layer.name(): describe_layer(layer) for layer in layers},
    }


@register_scenario
def load_trial_kinds():
    from cdgeo_qgis.results import load_plan_layers

    layers = load_plan_layers(Path("stored_trial/design.gpkg"))[::-1]
    return {
        "labels": render_layers(layers, "trial.png"),
        **{layer.name(): describe_layer(layer) for layer in layers},
    }


@register_scenario
def load_stored_sweep():
    return describe_layer(core.QgsVectorLayer("stored_sweep/sweep.gpkg|layername=roads"))


@register_scenario
def overwrite_open_geopackage():
    get_project().addMapLayer(core.QgsVectorLayer("stored/design.gpkg|layername=roads"))
    code = (
        "from cdgeo.export.output_directory import choose_output_directory\n"
        "choose_output_directory('', 'stored', overwrite=True)"
    )
    completed = subprocess.run([sys.argv[2], "-c", code], env={}, capture_output=True, text=True, check=False)
    return {"error": completed.stderr}


@register_scenario
def run_design():
    target_rows = [
        ("POINT (480 330)", "A & B", 1),
        ("POINT (540 200)", "Spare", 1),
        ("POINT (480 70)", "Dépôt", 1),
    ]
    targets = create_memory_layer("Point", target_rows, "field=name:string&field=fid:integer")
    bow_tie = "POLYGON ((240 260, 300 300, 300 260, 240 300, 240 260))"
    values = {
        "STARTS": "gate.kml",
        "TARGETS": select_features(targets, "name != 'Spare'"),
        "BOUNDARY": "boundary.shp",
        "EXCLUSIONS": create_memory_layer("Polygon", [(bow_tie, "Store")]),
        "MORE_EXCLUSIONS": [
            create_memory_layer("CompoundCurve", [("CIRCULARSTRING (300 50, 320 80, 300 110)", "Fence")]),
            create_memory_layer("Point", []),
        ],
        "COST_RASTER": "cost.tif",
        "BUDGET": "1.5x",
        "PRICES": "rates.toml",
        "EXTRA": QUICK_FLAGS,
        "OUTPUT": "designed",
    }
    result = run_algorithm("design", values)
    return {**result, "labels": render_layers(get_project().layerTreeRoot().layerOrder(), "designed.png")}


@register_scenario
def run_round_trip():
    """Mark the designed plan's longest road `keep`, move another into the building, and reuse the plan."""
    shutil.copytree("designed", "edited", ignore=shutil.ignore_patterns("*-wal", "*-shm"))
    roads = core.QgsVectorLayer("edited/design.gpkg|layername=roads")
    *_, moved, kept = sorted(roads.getFeatures(), key=lambda road: road["length_m"])
    line = moved.geometry()
    line.insertVertex(500_245, 5_000_280, 1)
    with core.edit(roads):
        roads.changeAttributeValue(kept.id(), roads.fields().indexOf("keep"), True)
        roads.changeGeometry(moved.id(), line)
    del roads
    plan = "edited/design.gpkg"
    return {
        "kept_m": kept["length_m"],
        "evaluated": run_algorithm(
            "evaluate", {"SITE": plan, "SECURE": "none", "REPORT": True, "OUTPUT": "evaluated"}
        ),
        "resumed": run_algorithm(
            "design", {"FROM": plan, "SECURE": "none", "EXTRA": QUICK_FLAGS, "OUTPUT": "resumed"}
        ),
        "compared": run_algorithm(
            "compare", {"PLAN_1": "evaluated/design.gpkg", "PLAN_2": "resumed/design.gpkg"}
        ),
    }


@register_scenario
def run_sweep():
    return run_algorithm("sweep", {"SITE": "site.geojson", "BUDGETS": "1.2x,2x", "EXTRA": QUICK_FLAGS})


@register_scenario
def import_osm_extract():
    choices = {"BOUNDARY": "way/1", "STARTS": "barrier=gate", "TARGETS": "North hall; Hall, south"}
    result = run_algorithm("osm", {"EXTRACT": "depot.osm", **choices})
    return {**result, "labels": render_layers(get_project().layerTreeRoot().layerOrder(), "osm.png")}


@register_scenario
def run_with_rasters():
    from osgeo import gdal

    gdal.Translate(
        "heights.gpkg", "dem.tif", outputType=gdal.GDT_Float32, creationOptions=["RASTER_TABLE=dem"]
    )
    gdal.Translate("mislabelled.tif", "cost.tif", outputSRS="EPSG:32755")
    table, costs = core.QgsRasterLayer("GPKG:heights.gpkg:dem"), core.QgsRasterLayer("mislabelled.tif")
    costs.setCrs(core.QgsCoordinateReferenceSystem("EPSG:32631"))
    target_rows = [("POINT (480 330)", "Lab", None), ("POINT (480 70)", None, "Depot")]
    targets = create_memory_layer("Point", target_rows, "field=name:string&field=NAME:string")
    values = {
        "SITE": "site.geojson",
        "TARGETS": targets,
        "DEM": table,
        "COST_RASTER": costs,
        "EXTRA": QUICK_FLAGS,
    }
    return run_algorithm("design", {**values, "OUTPUT": "on_rasters"})


@register_scenario
def pass_invalid_option():
    return run_algorithm("design", {"SITE": "site.geojson", "WIDTH": "<b>wide"})


@register_scenario
def pass_empty_selection():
    starts = select_features(create_memory_layer("Point", [("POINT (9 9)", "")]), "0")
    return run_algorithm("design", {"SITE": "site.geojson", "STARTS": starts})


@register_scenario
def cancel_design():
    return run_algorithm(
        "design", {"SITE": "site.geojson", "EXTRA": "--time-limit 600s", "OUTPUT": "cancelled"}, cancel=True
    )


@register_scenario
def override_program_setting():
    from processing.core.ProcessingConfig import ProcessingConfig

    Path("other cdgeo").write_text('#!/bin/sh\necho "Error: the other one, for $1" >&2; exit 2\n')
    Path("other cdgeo").chmod(0o755)

    def collect_errors(program):
        if program is not None:
            ProcessingConfig.setSettingValue("CDGEO_PROGRAM", str(Path(program).absolute()))
        return "".join(run_algorithm("design", {"SITE": "site.geojson"})["errors"])

    errors = {"not_installed": collect_errors(sys.executable), "other": collect_errors("other cdgeo")}
    Path("other cdgeo").unlink()
    errors["missing"] = collect_errors(None)
    ProcessingConfig.setSettingValue("CDGEO_PROGRAM", "")
    return errors


def start_plugin():
    sys.path += [sys.argv[1], f"{core.QgsApplication.pkgDataPath()}/python/plugins"]
    from processing.core.ProcessingConfig import ProcessingConfig

    ProcessingConfig.initialize()
    qgis.utils.plugin_paths = [sys.argv[1]]
    qgis.utils.updateAvailablePlugins()
    assert qgis.utils.loadPlugin("cdgeo_qgis")
    assert qgis.utils.startProcessingPlugin("cdgeo_qgis")
    # QGIS sets these on Windows and macOS. If inherited, they would break cdgeo's Python, PROJ and GDAL.
    os.environ.update(dict.fromkeys(["PYTHONHOME", "PYTHONPATH", "PYTHONEXECUTABLE"], "/nowhere"))
    os.environ.update(PROJ_LIB="/usr/share/proj", PROJ_DATA="/usr/share/proj", GDAL_DATA="/usr/share/gdal")


def main():
    application = core.QgsApplication([], False)
    application.initQgis()
    start_plugin()
    results = {}
    for run_scenario in SCENARIOS:
        try:
            results[run_scenario.__name__] = run_scenario()
        except Exception:
            results[run_scenario.__name__] = {"crash": traceback.format_exc()}
        get_project().clear()
    assert qgis.utils.unloadPlugin("cdgeo_qgis")
    results["unloaded"] = {"providers": [p.id() for p in application.processingRegistry().providers()]}
    Path("scenario_results.json").write_text(json.dumps(results, indent=1), encoding="utf-8")
    os._exit(0)  # a standalone PyQGIS often crashes during shutdown


if __name__ == "__main__":
    main()
