"""Work that nobody has asked for yet, so that the next question is answered at once."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence

from numba.core import event

from napari_mspix import analysis
from napari_mspix.compiler import compiling
from napari_mspix.engine import cache
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads.tiling import overview_level
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.combination import first_term
from napari_mspix.model.mz.ion import Shown
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, report

#: With fewer entries than this, a scan is over within one frame of the screen.
_NOTICEABLE_ENTRIES = 2**24
_DECODING_COST = 5
#: An index is built unasked up to this size, and up to this share of the cache.
_UNASKED_BYTES, _UNASKED_SHARE = 10**9, 0.02

_compiling = threading.Lock()


class _GivingWay(event.Listener):
    """Pauses any thread but the main one, between two of the compiler's passes."""

    until = 0.0

    def on_start(self, _: object) -> None:
        left = self.until - time.monotonic()
        if left > 0 and threading.current_thread() is not threading.main_thread():
            time.sleep(left)

    on_end = on_start


event.register("numba:run_pass", _GivingWay())


def give_way(seconds: float) -> None:
    """Have the compiler wait. Building a layer's controls takes thrice as long beside it."""
    _GivingWay.until = max(_GivingWay.until, time.monotonic() + seconds)


def load_kernels(
    image: MassImage, rehearse_drawing: Callable[[], object], progress: Progress
) -> None:
    """Compile the kernels for a file's types, in the order in which they are needed."""
    window, corner = Window(image.mz[0], image.mz[0]), Region(0, 1, 0, 1)
    steps: tuple[Callable[[], object], ...] = (
        lambda: image.read(window, overview_level(image.shape), region=corner),
        rehearse_drawing,
        lambda: image.spectrum(Roi.ellipse((1, 1), 1)),
        lambda: image.read(window, 0, region=corner),
    )
    while not _compiling.acquire(timeout=0.1):
        report(progress, 0)
    try:
        with compiling():
            for done, step in enumerate(steps):
                report(progress, done, len(steps))
                step()
    finally:
        _compiling.release()


def gains_by_index(image: MassImage) -> bool:
    info = image.source.info
    work = info.n_entries * (_DECODING_COST if info.compressed else 1)
    is_possible = info.fingerprint is not None and not image.has_index
    return is_possible and work > _NOTICEABLE_ENTRIES and not image.source.is_dense


def deserves_index(image: MassImage) -> bool:
    """Return whether an index would help, and is so small that there is no need to ask."""
    room = min(_UNASKED_BYTES, _UNASKED_SHARE * cache.limit())
    return gains_by_index(image) and image.index_size <= room


def try_index(image: MassImage, progress: Progress) -> None:
    with contextlib.suppress(
        cache.CacheError
    ):  # it is then offered, and the button says what is wrong
        image.build_index(progress=progress)


def neighbour(
    axis: Axis, peaks: Sequence[analysis.Peak], window: Shown | None, direction: int
) -> Shown | None:
    """Return the next peak, or named channel, to the right (1) or left (-1) of a window."""
    here = None if window is None else first_term(window)
    if axis.names is not None:
        channel = -1 if here is None else axis.channels(here).start
        return axis.names[min(max(channel + direction, 0), len(axis) - 1)]
    windows = [peak.window for peak in peaks]
    if isinstance(here, Window) and here.mobility and here in windows:  # an isomer may be next
        place = windows.index(here) + direction
        return windows[place] if 0 <= place < len(windows) else None
    for peak in peaks[::direction]:
        if not isinstance(here, Window) or (
            direction * (peak.mz - here.center) > 0 and here.center not in peak.window
        ):
            return peak.window
    return None
