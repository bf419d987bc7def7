"""From a user's windows, sums, ratios and normaliser to a `Request`."""

from collections.abc import Sequence

from napari_mspix.engine.moves import Move
from napari_mspix.engine.scan import normalizer_of
from napari_mspix.engine.tiles import Request
from napari_mspix.engine.windows import Span, disjoint, span_of, stored_spans
from napari_mspix.model.combination import Combination
from napari_mspix.model.limits import MAX_LEVEL, check_range
from napari_mspix.model.source import ImageInfo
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
