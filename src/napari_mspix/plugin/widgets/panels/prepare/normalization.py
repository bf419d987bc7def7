"""The one normalisation, of every image, spectrum, table, analysis and figure."""

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Normalize
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import ions
from napari_mspix.session.exploration import Exploration

_NORMALIZERS: dict[str, Normalize] = {
    "none": None,
    "TIC": "tic",
    "RMS": "rms",
    "maximum": "max",
    "median": "median",
}
_THIS_ION = "the ion that is shown"


class NormalizationBar(Pane):
    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        tooltip = "Divide each pixel by this, in every image, spectrum, table, analysis and figure"
        self.normalize = parts.choice(tooltip=tooltip, letters=8)
        self.normalize.changed.connect(self.action(self._on_chosen))
        self.fill(parts.row("Normalise by", (self.normalize, 1)))

    def watched(self, exploration: Exploration) -> object:
        return exploration.document.normalize

    def refresh(self, exploration: Exploration) -> None:
        chosen, names = exploration.document.normalize, [*_NORMALIZERS, _THIS_ION]
        if chosen in _NORMALIZERS.values():
            parts.set_choices(self.normalize, names, list(_NORMALIZERS.values()).index(chosen))
        else:
            parts.set_choices(self.normalize, [*names, str(chosen)], len(names))

    def _on_chosen(self, exploration: Exploration) -> None:
        name, window = self.normalize.native.currentText(), exploration.document.window
        reference = None if isinstance(window, Combination) else window
        if name == _THIS_ION and reference is None:
            raise MassImageError("Choose the one reference ion first: click its peak.")
        self._shown = None  # that entry never stays in the box
        if name in (*_NORMALIZERS, _THIS_ION):
            ions.set_normalize(exploration, _NORMALIZERS.get(name, reference))
