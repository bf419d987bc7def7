"""From a user's windows, sums, ratios and normaliser to a `Request`."""

from collections.abc import Sequence

from napari_mspix.engine.moves import Move
from napari_mspix.engine.scan import normalizer_of
from napari_mspix.engine.tiles import Request
from napari_mspix.engine.windows import Span, disjoint, span_of, stored_spans
from napari_mspix.model.combination import Combination
from napari_mspix.model.errors import warn
from napari_mspix.model.limits import MAX_LEVEL, check_range
from napari_mspix.model.source import ImageInfo, Source
from napari_mspix.model.window import Window


def make_request(
    windows: Sequence[Window | str | Combination | None],
    level: int,
    normalize: Window | str | None,
    shown: ImageInfo,
    moves: Sequence[Move],
    stored: ImageInfo,
) -> Request:
    """Windows are on the `shown` axis, to which `moves` take the entries that are `stored`."""
    normalizer = normalizer_of(shown, normalize)
    spans: list[Span] = []

    def added(terms: Sequence[Window | str | None]) -> range:
        start = len(spans)
        spans.extend(disjoint([span_of(shown, term) for term in terms]))
        return range(start, len(spans))

    recipes: tuple[tuple[range, range], ...] = ()
    if any(isinstance(window, Combination) for window in windows):
        parts = (
            (w.terms, w.divisors) if isinstance(w, Combination) else ([w], ()) for w in windows
        )
        recipes = tuple((added(terms), added(divisors)) for terms, divisors in parts)
    else:
        spans += [span_of(shown, w) for w in windows if not isinstance(w, Combination)]
    if isinstance(normalizer, Span):
        *spans, normalizer = stored_spans([*spans, normalizer], moves, stored)
    else:
        spans = stored_spans(spans, moves, stored)
    return Request(tuple(spans), check_range("level", level, MAX_LEVEL), normalizer, recipes)


def warn_of_normalizer(source: Source, name: str) -> None:
    """Say if the RMS or the median will not do what it is asked for."""
    info = source.info
    is_profile = name == "median" and info.is_profile
    if is_profile and 2 * info.n_entries < source.count_sampled() * len(info.axis):
        warn(info.path, "most of its values are 0, and a pixel whose median is 0 shows as empty.")
    if name == "rms" and len({section.n_channels for section in info.sections}) > 1:
        warn(
            info.path,
            "RMS divides by each section's own number of channels. These differ, so it does "
            "not put them on one scale; TIC does.",
        )
