"""The Processing algorithms. Each builds a cdgeo command, runs it and loads the result."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig
from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingException,
    QgsProcessingOutputFile,
    QgsProcessingOutputHtml,
    QgsProcessingOutputNumber,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterFolderDestination,
)

from . import child_process, results
from .parameters import Invocation, Parameter, build_parameters, list_option_names

PROGRAM_SETTING = "CDGEO_PROGRAM"
SITE_PARAMETERS = (
    "STARTS",
    "TARGETS",
    "BOUNDARY",
    "EXCLUSIONS",
    "MORE_EXCLUSIONS",
    "COSTLY",
    "ROADS",
    "CLOSURES",
    "PLACES",
    "DOORS",
    "SITE",
)
OUTPUT_LAYERS = ("roads", "targets", "junctions", "shortcuts", "containment")


class CommandAlgorithm(QgsProcessingAlgorithm):  # type: ignore[misc]
    """An algorithm that runs one cdgeo command. A subclass's docstring is its help in QGIS."""

    command: str
    title: str
    inputs: Sequence[Parameter]
    output_layers: Sequence[str] = OUTPUT_LAYERS
    result_path: Path | None = None  # the vector file to load, set after a run

    def name(self) -> str:
        return self.command

    def displayName(self) -> str:
        return self.title

    def shortHelpString(self) -> str:
        return "\n".join(" ".join(paragraph.split()) for paragraph in (self.__doc__ or "").split("\n\n"))

    def icon(self) -> Any:
        return self.provider().icon() if self.provider() else super().icon()

    def createInstance(self) -> CommandAlgorithm:
        return type(self)()

    def initAlgorithm(self, configuration: Any = None) -> None:
        for parameter in self.inputs:
            self.addParameter(parameter.build_definition())
        load = QgsProcessingParameterBoolean("LOAD", "Add the results to the project", defaultValue=True)
        load.setHelp("Load the layers, styled and labelled. Untick it for a step within a model.")
        self.addParameter(load)
        self.add_outputs()

    def processAlgorithm(self, values: dict[str, Any], context: Any, feedback: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="cdgeo-") as temporary_directory:
            invocation = Invocation(self, values, context, feedback, Path(temporary_directory))
            output_path = Path(invocation.read_parameter("FileOutput", "OUTPUT")).absolute()
            try:
                program = child_process.find_command(ProcessingConfig.getSetting(PROGRAM_SETTING))
                command = [*program, self.command, f"--out={output_path}", *self.build_arguments(invocation)]
                child_process.run_command(command, invocation.working_directory, feedback)
            except child_process.RunError as error:
                raise QgsProcessingException(str(error)) from None
        if feedback.isCanceled():
            return {}
        should_load = invocation.read_parameter("Boolean", "LOAD")
        self.result_path = self.get_vector_path(output_path) if should_load else None
        self.outputs: dict[str, Any] = {"OUTPUT": str(output_path), **self.collect_outputs(output_path)}
        return self.outputs

    def postProcessAlgorithm(self, context: Any, feedback: Any) -> dict[str, Any]:
        """Load the layers. QGIS calls this on the thread that must own them."""
        if self.result_path is None:
            return {}
        results.load_on_completion(self.load_layers(self.result_path), self.title, context)
        return self.outputs

    def build_arguments(self, invocation: Invocation) -> list[str]:
        """Return the command's arguments, except --out."""
        return [argument for parameter in self.inputs for argument in parameter.build_arguments(invocation)]

    def add_outputs(self) -> None:
        """Add the parameter OUTPUT, and declare the outputs that `collect_outputs` returns."""
        destination = QgsProcessingParameterFolderDestination("OUTPUT", "Output folder")
        destination.setHelp(
            "Where the layers, the web map and the picture go. A temporary one is lost with QGIS."
        )
        self.addParameter(destination)
        self.addOutput(QgsProcessingOutputHtml("MAP", "Web map"))
        for name in self.output_layers:
            label = name.replace("_", " ").capitalize()
            self.addOutput(QgsProcessingOutputVectorLayer(f"{name.upper()}_LAYER", label))

    def get_vector_path(self, output_path: Path) -> Path:
        """Return the path of the file that contains the result layers."""
        return output_path / "design.gpkg"

    def collect_outputs(self, output_path: Path) -> dict[str, Any]:
        """Return the outputs that a Processing model can use."""
        path = self.get_vector_path(output_path)
        layers = {f"{name.upper()}_LAYER": f"{path}|layername={name}" for name in self.output_layers}
        return {"MAP": str(output_path / "map.html"), **layers}

    def load_layers(self, path: Path) -> list[Any]:
        """Return the styled layers of the file at `path`, from bottom to top."""
        return results.load_plan_layers(path)


class SinglePlanAlgorithm(CommandAlgorithm):
    """An algorithm whose result is one plan and its metrics."""

    output_layers = (*OUTPUT_LAYERS, "barrier_lines", "perimeter")
    metrics = (
        ("secured_s", "Secured warning (s)"),
        ("barrier_line_m", "Barrier lines (m)"),
        ("cd_m", "Warning distance (m)"),
        ("warning_s", "Warning time (s)"),
        ("offroad_s", "Off-road warning (s)"),
        ("flat_out_s", "Warning for a vehicle driven flat out (s)"),
        ("arrival_kmh", "Its speed on arrival (km/h)"),
        ("containment_m", "Road to line (m)"),
        ("cost", "Cost (m of road)"),
        ("total_cost", "Cost with the barriers (m of road)"),
        ("price", "Price of the works"),
    )

    def add_outputs(self) -> None:
        super().add_outputs()
        self.addOutput(QgsProcessingOutputFile("WORKS", "List of works"))
        for key, label in self.metrics:
            self.addOutput(QgsProcessingOutputNumber(key.upper(), label))

    def collect_outputs(self, output_path: Path) -> dict[str, Any]:
        summary = json.loads((output_path / "summary.json").read_text("utf-8"))
        metrics = {key.upper(): summary.get(key) for key, _ in self.metrics}
        return {**super().collect_outputs(output_path), "WORKS": str(output_path / "works.csv"), **metrics}

    def load_layers(self, path: Path) -> list[Any]:
        return [*results.load_csv_table(path.with_name("works.csv"), "Works"), *super().load_layers(path)]


class DesignAlgorithm(SinglePlanAlgorithm):
    """Lays out roads on which a vehicle shows which target it is heading for as early as the budget allows.

    Choose at least the starts and the targets, or a site file. With existing roads, it reuses them, adds
    new ones where they pay, and shows where to put barriers. Lengths take units, as in 800m, 12km or 2500ft.
    """

    command, title = "design", "Design roads"
    inputs = build_parameters(
        *SITE_PARAMETERS, "FROM", *list_option_names(command), "REPORT", "EXTRA", "OVERWRITE"
    )


class EvaluateAlgorithm(SinglePlanAlgorithm):
    """Measures how much warning each target gets from the roads as they are.

    The roads may be any line layer, or a design that you have edited. They need not be split at junctions.
    Those whose status is new are priced, and the layer Violations shows where they break a road rule.
    """

    command, title = "evaluate", "Evaluate roads"
    inputs = build_parameters(*SITE_PARAMETERS, *list_option_names(command), "REPORT", "EXTRA", "OVERWRITE")


class CompareAlgorithm(CommandAlgorithm):
    """Sets two to four results side by side, in a table, on a sheet and on a web map.

    Choose the design.gpkg of each. It warns if their sites or their assumptions differ.
    """

    command, title = "compare", "Compare plans"
    inputs = build_parameters("PLAN_1", "PLAN_2", "PLAN_3", "PLAN_4", "TITLE", "OVERWRITE")
    output_layers = ()

    def add_outputs(self) -> None:
        super().add_outputs()
        self.addOutput(QgsProcessingOutputFile("TABLE", "Table of the plans"))
        self.addOutput(QgsProcessingOutputFile("SHEET", "Sheet"))

    def get_vector_path(self, output_path: Path) -> Path:
        return output_path / "comparison.csv"

    def collect_outputs(self, output_path: Path) -> dict[str, Any]:
        table, sheet = self.get_vector_path(output_path), output_path / "comparison.png"
        return {**super().collect_outputs(output_path), "TABLE": str(table), "SHEET": str(sheet)}

    def load_layers(self, path: Path) -> list[Any]:
        return results.load_csv_table(path, "Comparison")


class SweepAlgorithm(CommandAlgorithm):
    """Designs the roads for a range of budgets, and charts warning against cost.

    Each layout has a tick box in the legend of the roads layer. The web map switches between them too.
    """

    command, title = "sweep", "Budget sweep"
    inputs = build_parameters(*SITE_PARAMETERS, *list_option_names(command), "EXTRA", "OVERWRITE")

    def add_outputs(self) -> None:
        super().add_outputs()
        self.addOutput(QgsProcessingOutputFile("TABLE", "Table of warning against cost"))
        self.addOutput(QgsProcessingOutputFile("CHART", "Chart"))

    def get_vector_path(self, output_path: Path) -> Path:
        return output_path / "sweep.gpkg"

    def collect_outputs(self, output_path: Path) -> dict[str, Any]:
        table, chart = output_path / "sweep.csv", output_path / "sweep.png"
        return {**super().collect_outputs(output_path), "TABLE": str(table), "CHART": str(chart)}


class OsmSiteAlgorithm(CommandAlgorithm):
    """Builds a site from OpenStreetMap: its boundary, and the buildings, water and runways that block roads.

    Give the result to Design roads as its site file. If you name no starts and targets here, select them
    in the loaded layers and choose those there, with "Selected features only".
    """

    command, title = "osm", "Site from OpenStreetMap"
    inputs = build_parameters(
        "PLACE",
        "EXTRACT",
        "osm.BOUNDARY",
        "osm.STARTS",
        "osm.TARGETS",
        "osm.PLACES",
        "osm.RESPONDERS",
        "osm.DOORS",
        "WITH_ROADS",
        "ADD_TAGS",
        "DROP_TAGS",
        "OVERWRITE",
    )

    def build_arguments(self, invocation: Invocation) -> list[str]:
        place, extract, *other_inputs = self.inputs
        sources = [*filter(None, place.read_values(invocation)), *extract.build_arguments(invocation)]
        if len(sources) != 1:
            raise QgsProcessingException(
                "Give a place or an extract. In an extract, Boundary names the site."
            )
        option_arguments = [
            argument for parameter in other_inputs for argument in parameter.build_arguments(invocation)
        ]
        return [*option_arguments, "--", *sources]  # a bounding box may begin with a minus sign

    def add_outputs(self) -> None:
        file = QgsProcessingParameterFileDestination(
            "OUTPUT", "Site file", "GeoPackage (*.gpkg);;GeoJSON (*.geojson)"
        )
        file.setHelp("The site, in one layer whose features each have a role.")
        self.addParameter(file)

    def get_vector_path(self, output_path: Path) -> Path:
        return output_path

    def collect_outputs(self, output_path: Path) -> dict[str, Any]:
        return {}

    def load_layers(self, path: Path) -> list[Any]:
        return results.load_site_layers(path)
