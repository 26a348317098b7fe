"""Chooses the key epochs, from which the slow states are estimated, and cuts a drive into batches.

Multipath and the atmosphere change over minutes, so epochs in between tell the slow states next to nothing.
"""

from collections.abc import Iterator

import numpy as np

from slipmend.navigation.gnss.positioning.tracks import Tracks
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

# Key epochs are this far apart, closer while the arcs are young. Each divides a minute, to meet the references' epochs.
SPACINGS_NS = SECOND_NS * np.array([1, 2, 5, 10, 30, 60])
SPACING_PER_AGE = 0.15
TAG_SLACK_NS = 10_000_000  # A tag of .998 belongs to the next second.

# The troposphere is straight for this long. The other limits keep a batch's matrices small.
BATCH_NS = 600 * SECOND_NS
BATCH_EPOCHS, BATCH_NEW_ARCS = 1500, 120


def key_intervals_s(
    epoch_ns: Array, epoch: Array, ages_ns: list[Array], last_ns: int, last_key_ns: int
) -> tuple[Array, Array]:
    """`TrackEpochs.key_interval_s` and `.new_arcs`. `ages_ns[site]` is (rows, 2), negative where there is no phase."""

    def total(values: Array) -> Array:
        return np.bincount(epoch, values[:, 0] + 1.0 * values[:, 1], len(epoch_ns))

    own_ns = ages_ns[0]
    phases, fresh = total(own_ns >= 0), total(own_ns == 0)
    new_arcs = sum((total(age_ns == 0) for age_ns in ages_ns[1:]), fresh)
    # The geometric mean: a rising satellite hardly moves it, and a loss of most does.
    age_ns = SECOND_NS * np.exp(total(np.log1p(np.maximum(own_ns, 0) / SECOND_NS)) / np.maximum(phases, 1))
    spacing_ns = SPACINGS_NS[np.maximum(np.searchsorted(SPACINGS_NS, SPACING_PER_AGE * age_ns) - 1, 0)]
    before_ns = np.append(last_ns, epoch_ns[:-1])
    is_key = ((epoch_ns + TAG_SLACK_NS) // spacing_ns != (before_ns + TAG_SLACK_NS) // spacing_ns) | (new_arcs > 0)
    interval_s = np.zeros(len(epoch_ns))
    interval_s[is_key] = np.diff(epoch_ns[is_key], prepend=last_key_ns) / SECOND_NS
    interval_s[2 * fresh > phases] = np.inf
    return interval_s, new_arcs.astype(np.int16)


def batches(history: list[Tracks]) -> Iterator[Tracks]:
    """Empties `history`, whose parts may be cut anywhere."""
    history.reverse()
    waiting: list[Tracks] = []
    while history:
        part = history.pop()
        cells = (part.epochs.time_ns + TAG_SLACK_NS) // BATCH_NS
        edges = [0, *(np.flatnonzero(np.diff(cells)) + 1).tolist(), len(cells)]
        for first, end in zip(edges, edges[1:], strict=False):
            if waiting and (waiting[0].epochs.time_ns[0] + TAG_SLACK_NS) // BATCH_NS != cells[first]:
                yield from _limited(Tracks.concat(waiting))
                waiting = []
            waiting.append(part.span(first, end))
    if waiting:
        yield from _limited(Tracks.concat(waiting))


def _limited(tracks: Tracks) -> Iterator[Tracks]:
    new_arcs, first = np.cumsum(tracks.epochs.new_arcs), 0
    while first < len(new_arcs):
        end = min(int(np.searchsorted(new_arcs, new_arcs[first] + BATCH_NEW_ARCS, "right")), first + BATCH_EPOCHS)
        yield tracks.span(first, end)
        first = end
