"""Outlier rejection in the filter: drops bad phases, and starts new arcs at slips that detection missed."""

import numpy as np

from slipmend.navigation.positioning.prefit.residuals import (
    CHANNEL_BITS,
    CODES,
    NO_ARC,
    PHASES,
    RELAXED,
    PrefitResiduals,
    arc_number,
)
from slipmend.schemas.table import Array

OUTLIER_SIGMAS = 5.0  # Multipath has long tails; a slip of one cycle on both bands is still 10 sigmas at mid elevation.
# An outlier leaks into the other residuals. So a round leaves tests below these shares of the worst phase's and of the
# worst of all.
NEAR_WORST, LEAKAGE = 0.6, 0.1


class OutlierRejector:
    def __init__(self) -> None:
        self._renamed: dict[int, int] = {}
        # Satellites whose last phase was dropped, in the batch before and in this one.
        self._suspects: set[int] = set()
        self._new_suspects: set[int] = set()

    def rename(self, prefit: PrefitResiduals) -> None:
        """Gives arcs in which a slip was found their new numbers, in place."""
        for old, new in self._renamed.items():
            prefit.rows.arc[prefit.rows.arc == old] = new

    def end_batch(self, open_arcs: dict[int, int]) -> None:
        self._suspects, self._new_suspects = self._new_suspects, set()
        self._renamed = {old: new for old, new in self._renamed.items() if new in open_arcs}

    def reject(self, batch: PrefitResiduals, keys: PrefitResiduals, tests: Array, *, is_last_round: bool) -> bool:
        """One round. It changes `keys`, and the arcs of `batch`, and says whether it found a slip."""
        rows, size, has_slips = keys.rows, np.abs(tests), False
        phase_size = size[:, :, PHASES].max(axis=(1, 2))
        leaked = OUTLIER_SIGMAS if is_last_round else max(OUTLIER_SIGMAS, LEAKAGE * size.max())
        limit = OUTLIER_SIGMAS if is_last_round else max(leaked, NEAR_WORST * phase_size.max())
        rows.residual_m[:, :, CODES][size[:, :, CODES] > leaked] = np.nan
        waiting = phase_size > limit
        while waiting.any():
            worst = int((phase_size * waiting).argmax())
            satellite = int(rows.satellite[worst])
            own = np.flatnonzero((rows.satellite == satellite) & (phase_size > 0))
            site, slot = divmod(int(size[worst, :, PHASES].argmax()), 2)
            arc = int(rows.arc[worst, site, slot])
            stretch = own[rows.arc[own, site, slot] == arc]
            waiting[stretch] = False
            is_old = bool(arc < arc_number(0, batch.epochs.serial[0]))
            is_bad = phase_size[stretch] > OUTLIER_SIGMAS
            step = _step_in(tests[stretch, site, slot], is_bad, is_old, satellite in self._suspects)
            if step is None or is_last_round:
                bad = stretch[phase_size[stretch] > limit]
                rows.residual_m[bad, :, PHASES] = np.nan
                self._new_suspects |= {satellite} if bad[-1] == own[-1] else set()
            elif self._break_arcs(batch, keys, int(stretch[step])):
                has_slips, waiting[own] = True, False  # Its arcs have changed under its other tests.
            else:
                rows.residual_m[worst, :, PHASES] = np.nan
        return has_slips

    def _break_arcs(self, batch: PrefitResiduals, keys: PrefitResiduals, row: int) -> bool:
        """On both bands and at all sites, since residuals seldom tell which slipped. False if all begin there."""
        time_ns = keys.rows.time_ns[row]
        serial = batch.epochs.serial[np.searchsorted(batch.epochs.time_ns, time_ns)]
        pairs = [(old, int(arc_number(old & CHANNEL_BITS, serial))) for old in keys.rows.arc[row].ravel().tolist()]
        pairs = [(old, new) for old, new in pairs if old != NO_ARC and old & ~RELAXED != new]
        for old, new in pairs:
            for rows in batch.rows, keys.rows:
                later = rows.arc[np.searchsorted(rows.time_ns, time_ns) :]
                later[later == old] = new
            self._renamed = {first: new if last == old else last for first, last in self._renamed.items()}
            self._renamed.setdefault(old, new)
        return bool(pairs)


def _step_in(tests: Array, is_bad: Array, is_old: bool, was_bad: bool) -> int | None:
    """Where in one arc's tests a slip lies; None for mere outliers, which do not last two key epochs."""
    if is_old and was_bad and is_bad[0]:
        return 0
    if not (is_bad[1:] & is_bad[:-1]).any():
        return None
    return int(np.abs(np.diff(tests, prepend=0.0 if is_old else tests[0])).argmax())
