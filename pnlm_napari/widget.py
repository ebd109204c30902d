"""The dock widget: its controls, and the start, display and end of a job."""

from typing import Any

from napari.layers import Image, Labels, Shapes
from qtpy.QtCore import QEvent, Qt, QTimer
from qtpy.QtWidgets import (
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

from . import blocks, layers, messages, selections
from .job import Job, Settings

PRESETS = {
    "balanced": "A good result in a short time.",
    "fast": "The shortest time.",
    "best": "The cleanest result. It takes much longer.",
    "paper": "The published method with nothing added.",
}
STACK_MODES = {
    "planes": "Denoise each plane alone.",
    "volume": "Use 3-D patches along the axis before the image's rows.",
    "time": "Follow the motion between frames along the first axis.",
    "series": "Denoise the volumes of a 4-D series together, as diffusion MRI needs.",
}
HIGHEST_STRENGTH = 10
POLL_MILLISECONDS = 50


class DenoiseWidget(QWidget):
    """Denoises an image layer into a new layer, in a background thread."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self._viewer = napari_viewer
        self._images: list[Any] = []  # These are the layers that `layer_box` lists.
        self._selections: list[Any] = [None]  # `mask_box` and `area_box` list these.
        self._source: Any = None  # This is the layer of the running job.
        self.job: Job | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)
        self._create_controls()
        self._lay_out()

        self.layer_box.currentIndexChanged.connect(self._update_controls)
        self.stack_box.currentIndexChanged.connect(self._update_controls)
        self.run_button.clicked.connect(self._start)
        self.cancel_button.clicked.connect(self._cancel)
        events = napari_viewer.layers.events
        for changed in events.inserted, events.removed, events.reordered, events.renamed:
            changed.connect(self._list_layers)
        self._list_layers()

    def _create_controls(self) -> None:
        self.layer_box, self.mask_box, self.area_box = QComboBox(), QComboBox(), QComboBox()
        for box in (
            self.layer_box,
            self.mask_box,
            self.area_box,
        ):  # A long name must not widen the dock.
            box.setSizeAdjustPolicy(
                QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
            )
        self.mask_box.setToolTip("Denoise only what this shapes layer or labels layer covers.")
        self.area_box.setToolTip(
            "Measure the noise in the featureless area that this layer covers."
        )
        self.preset_box, self.stack_box = _choice_box(PRESETS), _choice_box(STACK_MODES)
        self.strength_box = QDoubleSpinBox()
        self.strength_box.setRange(0, HIGHEST_STRENGTH)
        self.strength_box.setSingleStep(0.1)
        self.strength_box.setValue(1)
        self.strength_box.setToolTip("1 is neutral, more is smoother, and 0 changes nothing.")
        self.run_button, self.cancel_button = QPushButton("Denoise"), QPushButton("Cancel")
        self.progress_bar = QProgressBar()
        self.axis_label, self.status_label = _text_label(), _text_label()
        self.noise_label, self.warning_label = _text_label(), _text_label()

    def _lay_out(self) -> None:
        form, buttons, column = QFormLayout(), QHBoxLayout(), QVBoxLayout(self)
        form.addRow("Layer", self.layer_box)
        form.addRow("Preset", self.preset_box)
        form.addRow("Strength", self.strength_box)
        form.addRow("Stack mode", self.stack_box)
        form.addRow("Noise region", self.area_box)
        form.addRow("Mask", self.mask_box)
        buttons.addWidget(self.run_button)
        buttons.addWidget(self.cancel_button)
        column.addLayout(form)
        column.addWidget(self.axis_label)
        column.addLayout(buttons)
        for each in self.progress_bar, self.status_label, self.noise_label, self.warning_label:
            column.addWidget(each)
        column.addStretch()

    def event(self, event: Any) -> bool:
        """Cancel when the widget is closed. napari closes a dock by taking its widget out of it."""
        was_taken_out = event.type() == QEvent.Type.ParentChange and self.parent() is None
        if was_taken_out or event.type() in (QEvent.Type.Close, QEvent.Type.DeferredDelete):
            self._cancel()
        return super().event(event)

    @property
    def _chosen_layer(self) -> Any:
        index = self.layer_box.currentIndex()
        return self._images[index] if 0 <= index < len(self._images) else None

    def _list_layers(self, _event: Any = None) -> None:
        """List the image layers as napari does, with the top one first, and keep the choice."""
        candidates = self._chosen_layer, self._viewer.layers.selection.active
        self._images = [each for each in self._viewer.layers if isinstance(each, Image)][::-1]
        kept = [self._images.index(each) for each in candidates if each in self._images]
        self.layer_box.clear()
        self.layer_box.addItems([each.name for each in self._images])
        self.layer_box.setCurrentIndex(kept[0] if kept else 0)
        self._list_selections()
        if self._source not in self._images:
            self._cancel()
        self._update_controls()

    def _list_selections(self) -> None:
        chosen = {
            box: self._selections[box.currentIndex()] for box in (self.mask_box, self.area_box)
        }
        found = [each for each in self._viewer.layers if isinstance(each, Shapes | Labels)][::-1]
        self._selections = [None, *found]
        for box, layer in chosen.items():
            box.clear()
            box.addItems(["none", *(each.name for each in found)])
            box.setCurrentIndex(self._selections.index(layer) if layer in found else 0)

    def _update_controls(self, _index: int = 0) -> None:
        is_idle, layer = self.job is None, self._chosen_layer
        settings = self.preset_box, self.strength_box, self.stack_box
        for box in self.layer_box, *settings, self.area_box, self.mask_box:
            box.setEnabled(is_idle)
        self.run_button.setEnabled(is_idle and layer is not None)
        self.cancel_button.setEnabled(self.job is not None and not self.job.is_cancelled)
        self.progress_bar.setVisible(not is_idle)
        hint = "Open an image to denoise." if layer is None else self._describe_axes(layer)
        _show(self.axis_label, hint)

    def _describe_axes(self, layer: Any) -> str:
        """Say how the layer's axes will be taken, since a layer does not say what they mean."""
        sentences = []
        axis = blocks.stack_axis(self.stack_box.currentText(), layer.ndim - 2)
        if axis is not None:
            label, size = layer.axis_labels[axis], layer.data.shape[axis]
            sentences.append(f'The stack runs along the axis "{label}", which has {size} planes.')
        if layer.ndim > 3:
            sentences.append("If an axis holds channels, split them into layers first.")
        return " ".join(sentences)

    def _start(self) -> None:
        layer = self._chosen_layer
        settings = Settings(
            self.preset_box.currentText(), self.strength_box.value(), self.stack_box.currentText()
        )
        try:
            mask, area = (
                self._selections[box.currentIndex()] for box in (self.mask_box, self.area_box)
            )
            levels = selections.with_selections(layers.levels_of(layer), layer, mask, area)
            self.job = Job(levels, layer.rgb, settings)
        except Exception as error:
            self._report(messages.describe_error(layer.name, error))
            return
        self._source = layer
        self.job.start()
        self._timer.start()
        self._show_progress(self.job)
        self._update_controls()

    def _cancel(self) -> None:
        if self.job is not None:
            self.job.cancel()
            self.cancel_button.setEnabled(False)

    def _poll(self) -> None:
        if (job := self.job) is None:
            return
        if job.is_running:
            self._show_progress(job)
            return
        self._timer.stop()
        source, self._source, self.job = self._source, None, None
        self._finish(job, source)
        self._update_controls()

    def _show_progress(self, job: Job) -> None:
        progress = job.progress
        self.progress_bar.setMaximum(0 if progress is None else 100)  # 0 shows a busy bar.
        self.progress_bar.setValue(int(100 * (progress or 0)))
        step = "Measuring the noise…" if progress is None else "Denoising…"
        self._report("Cancelling…" if job.is_cancelled else step, job)

    def _finish(self, job: Job, source: Any) -> None:
        if job.is_cancelled:
            why = "" if source in self._images else f', since "{source.name}" was removed'
            self._report(f"Cancelled{why}. No layer was added.")
            return
        try:
            if job.error is not None:
                raise job.error
            added = layers.add_result(self._viewer, source, job.results)
        except Exception as error:
            self._report(messages.describe_error(source.name, error))
            return
        is_lazy = not blocks.is_in_memory(job.results[0])
        remark = " It is lazy, so each part is denoised when it is viewed or saved." * is_lazy
        self._report(f'Added "{added.name}".{remark}', job)

    def _report(self, status: str, job: Job | None = None) -> None:
        """Show the status, with the noise and the warnings that `job` has found so far."""
        warnings = messages.describe_warnings(job.warnings) if job else []
        _show(self.status_label, status)
        _show(self.noise_label, messages.describe_noise(job.noise) if job and job.noise else "")
        _show(self.warning_label, "\n\n".join(f"Warning: {text}" for text in warnings))


def _choice_box(tooltips: dict[str, str]) -> Any:
    box = QComboBox()
    for index, (choice, tooltip) in enumerate(tooltips.items()):
        box.addItem(choice)
        box.setItemData(index, tooltip, Qt.ItemDataRole.ToolTipRole)
    return box


def _text_label() -> Any:
    label = QLabel()
    label.setWordWrap(True)
    label.setTextFormat(Qt.TextFormat.PlainText)  # A layer's name may look like HTML.
    label.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
    label.hide()
    return label


def _show(label: Any, text: str) -> None:
    if text != label.text():
        label.setText(text)
        label.setVisible(bool(text))
