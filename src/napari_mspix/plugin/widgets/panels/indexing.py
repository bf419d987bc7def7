"""The offer of an ion index."""

from napari_mspix.engine.cache import describe_size
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.session import ahead, analyses
from napari_mspix.session.exploration import Exploration


class IndexOffer(Pane):
    """A button that builds the ion index and says what it costs; by default for large files."""

    def __init__(self, link: ViewerLink, always: bool = False) -> None:
        super().__init__(link)
        self._always = always
        tooltip = "Make ion images much quicker. It takes this much room in the cache folder."
        self.build = self.button("", tooltip, analyses.build_index)
        self.space.jobs.changed.connect(self.follow)
        self.fill(self.build, margin=0)

    def watched(self, exploration: Exploration) -> object:
        return exploration.image, self.space.jobs.is_busy((exploration, "index"))

    def refresh(self, exploration: Exploration) -> None:
        image, info = exploration.image, exploration.image.source.info
        large = ahead.gains_by_index(exploration.sources.original)
        building = self.space.jobs.is_busy((exploration, "index"))
        possible = info.fingerprint is not None and not (image.has_index or building)
        self.build.text = f"Build index ({describe_size(image.index_size)})"
        self.build.native.setVisible(possible and (large or self._always))
