"""The dock widget: a layer and options in, new layers out."""

import math
from collections.abc import Mapping
from typing import Any

import napari
from qtpy import QtWidgets as qt
from qtpy.QtCore import Qt

from skellamctl.api.denoising import Denoised
from skellamctl.execution.config import OPTIONS
from skellamctl.methods.registry import METHODS
from skellamctl.model.errors import SkellamError
from skellamctl.plugin.layers import Source, guessed_axes
from skellamctl.plugin.running import Run

_DETECTOR = ("gain", "offset", "read_noise")


def _summary(report: Mapping[str, Any]) -> str:
    gain = report["gain"]
    gains = ", ".join(
        f"{each:.3g}" for each in (gain if isinstance(gain, list | tuple) else [gain])
    )
    lines = [f"Gain {gains}; smoothed along {report['along']}."]
    before, after = report["estimated_input_snr_db"], report["estimated_snr_db"]
    if math.isfinite(before + after):
        lines.append(f"Estimated SNR: {before:.1f} dB to {after:.1f} dB.")
    return "\n".join([*lines, *(f"Warning: {text}." for text in report["warnings"])])


class DenoiseWidget(qt.QWidget):
    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._previews = napari_viewer, list[Any]()
        self._run: Run | None = None
        self.layer, self.method, self.axes = qt.QComboBox(), qt.QComboBox(), qt.QLineEdit()
        self.axes.setToolTip(
            "A letter per axis: T, Z, C (channels), E, Y, X, S (RGB), Q (a stack)."
        )
        for number, method in enumerate(METHODS.values()):
            self.method.addItem(method.name)
            self.method.setItemData(number, method.summary, Qt.ItemDataRole.ToolTipRole)
        self.detector = {
            name: qt.QLineEdit(placeholderText="auto", toolTip=OPTIONS[name].help)
            for name in _DETECTOR
        }
        self.strength = qt.QDoubleSpinBox(maximum=1.0, singleStep=0.1, value=1.0)
        self.strength.setToolTip(OPTIONS["strength"].help)
        self.error_map = qt.QCheckBox(toolTip="Also make a layer of each pixel's standard error.")
        self.preview = qt.QPushButton("Preview", toolTip="Denoise only what is in view.")
        self.denoise, self.cancel = qt.QPushButton("Denoise"), qt.QPushButton("Cancel")
        self.progress = qt.QProgressBar()
        self.status = qt.QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText)
        self._arrange()
        self.layer.currentIndexChanged.connect(self._guess_axes)
        self.preview.clicked.connect(lambda: self._start("preview"))
        self.denoise.clicked.connect(lambda: self._start("denoised"))
        for event in (napari_viewer.layers.events.inserted, napari_viewer.layers.events.removed):
            event.connect(self._list_layers)
        self._list_layers()

    def _arrange(self) -> None:
        form, buttons = qt.QFormLayout(self), qt.QHBoxLayout()
        rows = {"layer": self.layer, "axes": self.axes, "method": self.method, **self.detector}
        for name, field in {**rows, "strength": self.strength, "error map": self.error_map}.items():
            form.addRow(name.replace("_", " "), field)
        for button in (self.preview, self.denoise, self.cancel):
            buttons.addWidget(button)
        for row in (buttons, self.progress, self.status):
            form.addRow(row)

    def _list_layers(self, _: object = None) -> None:
        """In place, so that the choice and its axes stay while other layers come and go."""
        images = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, napari.layers.Image) and "skellamctl" not in layer.metadata
        ]
        for number in reversed(range(self.layer.count())):
            if (layer := self.layer.itemData(number)) in images:
                self.layer.setItemText(number, layer.name)
                images.remove(layer)
            else:
                self.layer.removeItem(number)
        for layer in images:
            self.layer.addItem(layer.name, layer)
            layer.events.name.connect(self._list_layers)
        self._enable()

    def _guess_axes(self) -> None:
        layer = self.layer.currentData()
        self.axes.setText("" if layer is None else guessed_axes(layer))

    def _enable(self) -> None:
        for button in (self.preview, self.denoise):
            button.setEnabled(self._run is None and self.layer.count() > 0)
        self.cancel.setEnabled(self._run is not None)
        self.progress.setVisible(self._run is not None)

    def _keywords(self) -> dict[str, Any]:
        stated = {name: field.text().strip() for name, field in self.detector.items()}
        return {name: text for name, text in stated.items() if text not in ("", "auto")} | {
            "method": self.method.currentText(),
            "strength": self.strength.value(),
            "uncertainty": self.error_map.isChecked(),
        }

    def _start(self, kind: str) -> None:
        self._input = self.layer.currentData()
        viewer = self._viewer if kind == "preview" else None
        try:
            self._source = Source.of(self._input, self.axes.text().strip(), viewer)
        except SkellamError as error:
            self.status.setText(f"Error: {error}.")
            return
        self._kind, self._run = (
            kind,
            Run(self._source.pixels, self._keywords() | self._source.keywords),
        )
        self._run.advanced.connect(self.progress.setValue)
        self._run.finished.connect(self._show)
        self._run.stopped.connect(self._end)
        self.cancel.clicked.connect(self._run.cancel)
        self.progress.setValue(0)
        self.status.setText("Working…")
        self._enable()
        self._run.start()

    def _end(self, message: str) -> None:
        self._run = None
        self.status.setText(message)
        self._enable()

    def _show(self, done: Denoised) -> None:
        self._end(_summary(done.report))
        viewer = self._viewer
        place = viewer.dims.point
        for old in (layer for layer in self._previews if layer in viewer.layers):
            viewer.layers.remove(old)
        added = [
            viewer.add_image(data, **how) for data, how in self._source.layers(done, self._kind)
        ]
        self._previews = added if self._kind == "preview" else []
        if self._kind != "preview":  # Channels blend by adding, so its noise would show through.
            self._input.visible = False
        if len(place) == viewer.dims.ndim:
            viewer.dims.point = place
