"""The forms of the steps that are set up with an ROI or with sections, and not with numbers."""

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QListWidget, QListWidgetItem

from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.widgets import parts
from napari_mspix.processing.blank import SubtractBlank, has_gas_blank
from napari_mspix.processing.sensitivity import CorrectSensitivity, repeated
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.recipes import step_of
from napari_mspix.work.regridding import rebinned

GAS = "The gas between the lines"


class BlankForm(parts.Form):
    """A choice of the gas blank, if there is one, and the ROIs."""

    def __init__(self, exploration: Exploration) -> None:
        image = correcting.before(exploration, SubtractBlank)
        # The step comes before any bin, so it needs the ROIs in the measured pixels.
        document = rebinned(exploration.document, 1)
        has_gas, rois = has_gas_blank(image), document.areas
        if not (has_gas or rois):
            raise MassImageError("Draw an ROI on an empty area first, under Regions.")
        super().__init__("Blank subtraction", "Apply")
        self._image, self._document, self._rois = image, document, [None] * has_gas + [*rois]
        self.blank = parts.choice()
        parts.set_choices(self.blank, [GAS] * has_gas + [roi.name for roi in rois], 0)
        self.add("Blank", self.blank)
        self.add("", parts.note("An ROI counts as it is now. If you move it, edit this step."))

    def step(self, exploration: Exploration) -> SubtractBlank:
        roi = self._rois[self.blank.value]
        return SubtractBlank.of(self._image, roi and exploration.sources.roi(self._document, roi))


class SensitivityForm(parts.Form):
    """The sections, among which the standards are ticked."""

    def __init__(self, exploration: Exploration) -> None:
        super().__init__("Sensitivity correction", "Apply")
        names = list(exploration.image.sections)
        step = step_of(exploration.document.recipe, CorrectSensitivity)
        ticked = step.standards if step else repeated(names)
        self.sections = QListWidget()
        for name in names:
            item = QListWidgetItem(name, self.sections)
            item.setCheckState(Qt.CheckState.Checked if name in ticked else Qt.CheckState.Unchecked)
        self.add("Standards", self.sections)
        self.add("", parts.note("Tick a standard each time that it was measured."))

    def step(self, exploration: Exploration) -> CorrectSensitivity:
        items = filter(None, map(self.sections.item, range(self.sections.count())))
        ticked = (item.text() for item in items if item.checkState() == Qt.CheckState.Checked)
        return CorrectSensitivity(tuple(ticked))
