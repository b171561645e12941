"""The plugin and its Processing provider."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from .algorithms import (
    PROGRAM_SETTING,
    CompareAlgorithm,
    DesignAlgorithm,
    EvaluateAlgorithm,
    OsmSiteAlgorithm,
    SweepAlgorithm,
)


class Provider(QgsProcessingProvider):  # type: ignore[misc]
    """The cdgeo group of the Processing Toolbox, and its setting."""

    def id(self) -> str:
        return "cdgeo"

    def name(self) -> str:
        return "cdgeo"

    def icon(self) -> Any:
        return QIcon(self.svgIconPath())

    def svgIconPath(self) -> str:
        return str(Path(__file__).with_name("icon.svg"))

    def load(self) -> bool:
        label = "cdgeo program (if empty, the one that wrote this plugin)"
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(Setting(self.name(), PROGRAM_SETTING, label, "", valuetype=Setting.FILE))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(PROGRAM_SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in (
            DesignAlgorithm,
            EvaluateAlgorithm,
            CompareAlgorithm,
            SweepAlgorithm,
            OsmSiteAlgorithm,
        ):
            self.addAlgorithm(algorithm())


class Plugin:
    """Registers the provider, in the desktop application and in qgis_process."""

    provider: Provider | None = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        self.initProcessing()

    def unload(self) -> None:
        if self.provider is not None:
            QgsApplication.processingRegistry().removeProvider(self.provider)
            self.provider = None
