"""One stream of observations from parts that overlap, repeat epochs or come out of order."""

from collections.abc import Sequence

import numpy as np

from slipmend.schemas.observations import Observations
from slipmend.schemas.table import Array


def merge_observations(parts: Sequence[Observations]) -> Observations:
    """Each part is sorted. Of an epoch that several hold, the earliest part with any signal in it gives all."""
    joined = Observations.concat(parts)
    if _rises(joined.epochs.time_ns):
        return joined
    offsets = np.cumsum([0, *(len(part.epochs) for part in parts)])
    epoch_of_signal = [
        offset + np.searchsorted(part.epochs.time_ns, part.signals.time_ns)
        for offset, part in zip(offsets, parts, strict=False)
    ]
    return in_order(joined, np.concatenate(epoch_of_signal))


def in_order(observations: Observations, epoch_of_signal: Array) -> Observations:
    """Sorts the epochs and drops their repeats. The signals of each epoch are in order already."""
    epochs = observations.epochs
    if _rises(epochs.time_ns):
        return observations
    empty = np.bincount(epoch_of_signal, minlength=len(epochs)) == 0
    order = np.lexsort((empty, epochs.time_ns))
    chosen = order[np.concatenate(([True], np.diff(epochs.time_ns[order]) > 0))]
    kept = np.zeros(len(epochs), bool)
    kept[chosen] = True
    rows = np.flatnonzero(kept[epoch_of_signal])
    rows = rows[np.argsort(observations.signals.time_ns[rows], kind="stable")]
    return Observations(epochs[chosen], observations.signals[rows])


def _rises(time_ns: Array) -> bool:
    return bool(np.all(time_ns[1:] > time_ns[:-1]))
