"""How many requests fell within one window, at worst."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence


def busiest(spans: Iterable[Sequence[float]], window: float) -> int:
    """The most (start, end) spans that lie wholly within any half-open interval of `window`.

    A proxy decides a request between its sending and its answer. So this many were certainly
    admitted within one window, and no delay on the way can make an exact limiter look loose.
    """
    ordered = sorted(spans, key=lambda span: span[0])
    ends = sorted(end for _, end in ordered)
    most = 0
    for start, end in ordered:
        most = max(most, bisect_left(ends, start + window))
        del ends[bisect_left(ends, end)]
    return most
