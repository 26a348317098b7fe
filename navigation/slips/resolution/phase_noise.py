"""The phase noise of this recording, by signal, C/N0 and speed, estimated from its TDCP residuals."""

import numpy as np

from slipmend.navigation.slips import noise
from slipmend.navigation.slips.track_state import run_starts
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

# The estimate covers this long before a break, and the look-ahead after it.
WINDOW_NS, WINDOW_STEP_NS = 180 * SECOND_NS, 30 * SECOND_NS
BIN_DB, BINS = 3.0, 10
# A class of samples has this many pseudo-samples from its parent class; the root, from the a-priori model.
PRIOR_SAMPLES = 8.0
# A second difference of white noise has six times its variance; the mean of its size is √(2/π) of its sigma.
SIGMA_PER_MEAN_SIZE = np.sqrt(np.pi / 12)
# In variance: how much noisier the first phase after a break is; the least and the deepest fall of C/N0 that count.
LOSS_OF_LOCK_FACTOR, MIN_FADE, MAX_FADE = 2.0, 2.0, 30.0
MAX_FADE_NS = 61 * SECOND_NS


class PhaseNoise:
    """Second differences over a second or more remove the drift of clocks and ionosphere, leaving noise and multipath.

    Arrays are epoch × signal. `kind` numbers the signals' types, and `moving` has a row an epoch.
    """

    def __init__(
        self,
        time_ns: Array,
        interval_s: Array,
        residual_m: Array,
        relative_noise: Array,
        slot: Array,
        kind: Array,
        moving: Array,
    ) -> None:
        # In a fade the phase errs by more than its C/N0 explains, so a sudden fall counts twice.
        fade = np.nan_to_num(relative_noise / np.vstack([relative_noise[:1], relative_noise[:-1]]), nan=1.0)
        fade[np.diff(time_ns, prepend=time_ns[0]) > MAX_FADE_NS] = 1.0
        faded = relative_noise * (fade / MIN_FADE).clip(1, MAX_FADE)
        faded *= np.where(np.isnan(residual_m), LOSS_OF_LOCK_FACTOR, 1)
        self._kinds = int(kind.max(initial=0)) + 1
        level_db = 10 * np.log10(faded) + noise.CN0_RANGE_DBHZ[1] - noise.NOMINAL_CN0_DBHZ
        bins = (np.nan_to_num(level_db) / BIN_DB + 0.01).astype(np.intp).clip(0, BINS - 1)
        self._cell = (kind * 2 + moving[:, None]) * BINS + bins

        epochs = np.flatnonzero(np.diff(time_ns // SECOND_NS, prepend=0))
        lag = np.rint(1 / np.maximum(interval_s[epochs], 0.01)).clip(1).astype(np.intp)
        middle, first = np.maximum(epochs - lag, 0), np.maximum(epochs - 2 * lag, 0)
        sums_m, breaks = np.nan_to_num(residual_m).cumsum(0), np.isnan(residual_m).cumsum(0)
        valid = (breaks[epochs] == breaks[first]) & (epochs >= 2 * lag)[:, None]
        second_m = _less_satellite_mean(sums_m[epochs] - 2 * sums_m[middle] + sums_m[first], valid, slot)
        row, track = np.nonzero(valid)
        self._sample_ns, self._sample_cell = time_ns[epochs[row]], self._cell[epochs[row], track]
        self._apriori_m = np.sqrt(noise.phase_variance_m2(faded))
        self._sample_ratio = SIGMA_PER_MEAN_SIZE * np.abs(second_m[valid]) / self._apriori_m[epochs[row], track]
        self._window_ns, self._ratios = (0, 0), np.empty(0)

    def sigma_m(self, epochs: Array, tracks: slice, at_ns: int, end_ns: int) -> Array:
        """Epoch × track, as estimated for a break at `at_ns` from the data before `end_ns`."""
        # Windows in steps, so that one estimate serves several breaks.
        window_ns = (at_ns - WINDOW_NS) // WINDOW_STEP_NS * WINDOW_STEP_NS, end_ns // WINDOW_STEP_NS * WINDOW_STEP_NS
        if self._window_ns != window_ns:
            self._window_ns, self._ratios = window_ns, self._estimate(slice(*self._sample_ns.searchsorted(window_ns)))
        return self._ratios[self._cell[epochs, tracks]] * self._apriori_m[epochs, tracks]

    def _estimate(self, samples: slice) -> Array:
        """Each cell's ratio of sigma to the a-priori one."""
        cell, size = self._sample_cell[samples], self._kinds * 2 * BINS
        sums = np.array([np.bincount(cell, self._sample_ratio[samples], size), np.bincount(cell, minlength=size)])
        by_cell = sums.reshape(2, self._kinds, 2, BINS)
        by_level = by_cell.sum(1)
        by_motion = by_level.sum(2, keepdims=True)
        ratio = 1.0
        for total, count in by_motion.sum(1), by_motion, by_level, by_cell:
            ratio = (total + PRIOR_SAMPLES * ratio) / (count + PRIOR_SAMPLES)
        return np.ravel(ratio)


def _less_satellite_mean(values_m: Array, valid: Array, slot: Array) -> Array:
    """Removes what a satellite's signals share, such as its clock, where it has several; with their variance kept."""
    firsts = run_starts(slot)[:-1]
    count = np.add.reduceat(valid, firsts, axis=1, dtype=np.int16)[:, slot]
    mean_m = np.add.reduceat(values_m * valid, firsts, axis=1)[:, slot] / np.maximum(count, 1)
    return np.where(count > 1, (values_m - mean_m) * np.sqrt(count / np.maximum(count - 1, 1)), values_m)
