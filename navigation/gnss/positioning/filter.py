"""The forward filter: takes in one batch of epochs after another, and weeds out outliers and missed slips."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss.positioning import states
from slipmend.navigation.gnss.positioning.equations import Equations, Located, drifts_needed
from slipmend.navigation.gnss.positioning.information import Elimination, eliminate, state_of
from slipmend.navigation.gnss.positioning.keys import SPACINGS_NS
from slipmend.navigation.gnss.positioning.states import Drift, Layout
from slipmend.navigation.gnss.positioning.tracks import (
    ARC_MEMORY_NS,
    CHANNEL_BITS,
    CODES,
    NO_ARC,
    PHASES,
    RELAXED,
    Tracks,
    arc_number,
)
from slipmend.schemas.signals import SYSTEMS, system_of
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

OUTLIER_SIGMAS = 5.0  # Multipath has long tails; a slip of one cycle on both bands is still 10 sigmas at mid sky.
MOST_ROUNDS = 25  # of solving and weeding in one batch
NEAR_WORST = 0.6  # A large fault bends the other residuals, so a round deals only with those this close to the worst.

# The noise's scale follows the residuals of this long, starting from so many tests' worth of the nominal value.
SCALE_MEMORY_S, SCALE_PRIOR_TESTS = 3600.0, 30.0
LEAST_SCALE, MOST_SCALE = 0.5, 400.0
SCALE_CLIP = 9.0  # A squared test counts up to this.
RESCALE_RATIO = 1.5  # A batch is solved again if it moves a scale by more.


@dataclass(frozen=True)
class Update:
    """One batch as the filter left it: enough to go back, or to run forward again."""

    layout: Layout
    keys: Tracks
    equations: Equations
    scales: Array
    prior: "Prior"
    elimination: Elimination | None  # of the batch before


@dataclass(frozen=True)
class Prior:
    """The arguments of `states.prior_normal`, and where the states kept from the batch before now stand."""

    drifts: dict[int, Drift]
    places: Array
    sites_e_m: Array
    travel_m: float
    relax_m: float

    def normal(self, layout: Layout, carried: Array) -> Array:
        is_new = np.ones(len(layout), bool)
        is_new[self.places] = False
        normal = states.prior_normal(layout, self.drifts, is_new, self.sites_e_m, self.travel_m, self.relax_m)
        normal[np.ix_(self.places, np.append(self.places, len(layout)))] += carried
        return normal


class Filter:
    def __init__(self, references_e_m: Array, relax_m: float, *, held: bool = False) -> None:
        """With `held`, the position is one constant."""
        self.references_e_m, self._relax_m = references_e_m, relax_m
        self._held = states.POSITION_STATES if held else states.POSITION_STATES[:0]
        self.normal = np.zeros((0, 1))
        self._layout: Layout | None = None
        self._drifts: dict[int, Drift] = {}
        self._seen_ns: dict[int, int] = {}
        self._marker_e_m = np.zeros(3)
        self._renamed: dict[int, int] = {}
        self._suspects: set[int] = set()
        self._tests = np.full((len(SYSTEMS), 2), SCALE_PRIOR_TESTS)
        self._scales = np.ones((len(SYSTEMS), 2))

    def rename(self, tracks: Tracks) -> None:
        """Gives arcs in which the filter has found a slip their new numbers, in place."""
        for old, new in self._renamed.items():
            tracks.rows.arc[tracks.rows.arc == old] = new

    def update(self, batch: Tracks) -> Update:
        """Leaves the normal equations of the batch's states in `normal`. Slips that it finds change `batch`."""
        self.rename(batch)
        first_ns, end_ns = batch.epochs.time_ns[[0, -1]].tolist()
        start_ns = first_ns if self._layout is None else self._layout.end_ns
        marker_e_m = batch.epochs.marker_e_m[-1]
        travel_m = 0.0 if self._layout is None else float(np.linalg.norm(marker_e_m - self._marker_e_m))
        sites_e_m = np.vstack([marker_e_m, self.references_e_m])

        slack_ns = int(SPACINGS_NS[-1]) * 2
        needed = drifts_needed(batch, self.references_e_m)
        kept = {n: d for n, d in self._drifts.items() if n in needed or first_ns - d.seen_ns <= ARC_MEMORY_NS}
        seen_ns = states.still_open(self._seen_ns, first_ns, slack_ns)
        kept_drifts = np.array(sorted(kept), np.int64)
        kept_constants = np.append(self._held, np.array(sorted(seen_ns), np.int64))
        carried, elimination = self.normal, None
        if self._layout is None:
            kept_constants = kept_constants[:0]
        else:
            columns = self._layout.drift_columns(kept_drifts), self._layout.constant_columns(kept_constants)
            carried, elimination = eliminate(self.normal, np.concatenate(columns))
        drifts = kept | needed
        drifting = np.array(sorted(drifts), np.int64)

        keys = batch.keys()
        memory = self._tests * np.exp(-(end_ns - start_ns) / SECOND_NS / SCALE_MEMORY_S)
        remembered, scales, tests = self._scales, self._scales, memory
        suspects: set[int] = set()
        for round_number in range(MOST_ROUNDS + 1):
            self._seen_ns = seen_ns | states.arcs_seen(batch)
            layout = Layout(
                drifting, np.append(self._held, np.array(sorted(self._seen_ns), np.int64)), start_ns, end_ns
            )
            places = layout.drift_columns(kept_drifts) - len(drifting), layout.constant_columns(kept_constants)
            prior = Prior(drifts, np.concatenate(places), sites_e_m, travel_m, self._relax_m)
            equations = Equations(keys, layout, self.references_e_m, scales)
            self.normal = prior.normal(layout, carried) + equations.normal()
            if round_number == MOST_ROUNDS or not len(keys.rows):
                break
            located = equations.solve(state_of(self.normal), OUTLIER_SIGMAS)
            self._scales, tests = _measured_scales(keys, located, scales, remembered, memory)
            worst = np.abs(located.tests).max()
            if (self._scales > RESCALE_RATIO * scales).any() and _is_widespread(located):
                scales = self._scales
            elif worst > OUTLIER_SIGMAS:
                limit = OUTLIER_SIGMAS if round_number == MOST_ROUNDS - 1 else max(OUTLIER_SIGMAS, NEAR_WORST * worst)
                suspects |= self._weed(batch, keys, located, limit)
            else:
                break

        self._layout, self._drifts, self._marker_e_m, self._suspects = layout, drifts, marker_e_m, suspects
        self._tests = np.maximum(tests, SCALE_PRIOR_TESTS)
        latest = {arc & CHANNEL_BITS: arc for arc in sorted(self._seen_ns)}
        self._renamed = {old: new for old, new in self._renamed.items() if latest.get(new & CHANNEL_BITS) == new}
        return Update(layout, keys, equations, scales, prior, elimination)

    def _weed(self, batch: Tracks, keys: Tracks, located: Located, limit: float) -> set[int]:
        """Drops outliers and breaks arcs at slips. Gives the satellites whose last phase was dropped."""
        rows, size = keys.rows, np.abs(located.tests)
        rows.residual_m[:, :, CODES][size[:, :, CODES] > limit] = np.nan
        phase_size = size[:, :, PHASES].max(axis=(1, 2))
        suspects = set()
        for satellite in np.unique(rows.satellite[phase_size > limit]).tolist():
            own = np.flatnonzero((rows.satellite == satellite) & (phase_size > 0))
            worst = int(phase_size[own].argmax())
            site, slot = divmod(int(size[own[worst], :, PHASES].argmax()), 2)
            arc = int(rows.arc[own[worst], site, slot])
            stretch = own[rows.arc[own, site, slot] == arc]
            is_old = arc < arc_number(0, batch.epochs.serial[0])
            series = located.tests[stretch, site, slot]
            step = _step_in(series, phase_size[stretch] > OUTLIER_SIGMAS, is_old, satellite in self._suspects)
            if step is None:
                bad = stretch[phase_size[stretch] > limit]
                rows.residual_m[bad, :, PHASES] = np.nan
                suspects |= {satellite} if bad[-1] == own[-1] else set()
            else:
                self._break_arcs(batch, keys, int(stretch[step]))
        return suspects

    def _break_arcs(self, batch: Tracks, keys: Tracks, row: int) -> None:
        """On both bands and at all sites, since the residuals seldom tell which of them slipped."""
        time_ns = keys.rows.time_ns[row]
        serial = batch.epochs.serial[np.searchsorted(batch.epochs.time_ns, time_ns)]
        broken = False
        for old in keys.rows.arc[row].ravel().tolist():
            new = int(arc_number(old & CHANNEL_BITS, serial))
            if old == NO_ARC or old & ~RELAXED == new:
                continue
            broken = True
            for rows in batch.rows, keys.rows:
                later = rows.arc[np.searchsorted(rows.time_ns, time_ns) :]
                later[later == old] = new
            self._renamed = {first: new if last == old else last for first, last in self._renamed.items()}
            self._renamed.setdefault(old, new)
        if not broken:
            keys.rows.residual_m[row, :, PHASES] = np.nan


def _step_in(tests: Array, is_bad: Array, is_old: bool, was_bad: bool) -> int | None:
    """Where in one arc's tests a slip lies; None for mere outliers, which never last two key epochs."""
    if is_old and was_bad and is_bad[0]:
        return 0
    if not (is_bad[1:] & is_bad[:-1]).any():
        return None
    return int(np.abs(np.diff(tests, prepend=0.0 if is_old else tests[0])).argmax())


def _is_widespread(located: Located) -> bool:
    """Whether large residuals are the receiver's nature, and not the echo of a few gross faults."""
    size = np.abs(located.tests[located.tests != 0])
    return bool(size.max() < 20 * np.quantile(size, 0.8))


def _measured_scales(keys: Tracks, located: Located, used: Array, old: Array, memory: Array) -> tuple[Array, Array]:
    """The running variance factors of each system's phase and code, and how many tests they rest on."""
    squares = np.minimum(located.tests**2, SCALE_CLIP)
    system = system_of(keys.rows.satellite)

    def totals(values: Array) -> Array:
        by_kind = values.reshape(len(values), -1, 2, 2).sum(axis=(1, 3))
        return np.column_stack([np.bincount(system, kind, len(SYSTEMS)) for kind in by_kind.T])

    count = totals(squares > 0) + memory
    return np.clip((totals(squares) * used + memory * old) / np.maximum(count, 1e-9), LEAST_SCALE, MOST_SCALE), count
