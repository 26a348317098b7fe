"""The stochastic model: the variance and the time correlation of the errors that no state holds."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slipmend.navigation.gnss.orbits.phase_centres import CLOCK_BANDS
from slipmend.navigation.gnss.orbits.precise_clocks import SAMPLE_SIGMA_M
from slipmend.navigation.positioning.filter import states
from slipmend.navigation.positioning.filter.gauss_markov import has_broadcast_clock
from slipmend.navigation.positioning.prefit.residuals import (
    CODES,
    ORBIT_HEIGHT_M,
    PHASES,
    SLOTS,
    PrefitResiduals,
    PrefitRows,
)
from slipmend.schemas.signals import GLONASS, SYSTEMS, band_of, system_of
from slipmend.schemas.table import Array

# A geodetic receiver's noise with multipath: sigma² = floor² + (slope / sin elevation)². The data then scales it.
PHASE_FLOOR_M, PHASE_SLOPE_M = 0.0015, 0.0010
CODE_FLOOR_M, CODE_SLOPE_M = 0.15, 0.15
UNCALIBRATED_M = 0.004  # the pattern of an antenna that no ANTEX file describes, on each band
GLONASS_CODE_M = 1.5  # Each channel has its own delay in each receiver.
CODE_BIAS_M, OTHER_BAND_BIAS_M = 0.4, 2.0  # a satellite's, on the bands that its clock refers to and on the others
TURBULENCE_M = 0.0015  # × the wet mapping; what no zenith delay or gradient describes
TURBULENCE_LENGTH_M = 10e3  # Sites much closer than this share it.
NO_CLOCK_M = 30.0  # as good as free
YAW_M = 0.15  # wind-up and antenna offset of a satellite whose attitude is uncertain

# The error of interpolating a Gauss-Markov state linearly, as a share of its sigma or in metres.
SLOPE_REMAINDER, SLANT_REMAINDER, ORBIT_REMAINDER, BROADCAST_REMAINDER, PRECISE_REMAINDER_M = (
    0.1,
    0.01,
    0.15,
    0.02,
    0.015,
)

# With no state, the ionosphere's difference between sites is all but free at one epoch. But a young arc's code
# benefits from a prior on it: the codes' own scatter with a margin, and at least the quiet-night value.
FREE_SLOPE_M_M, QUIET_SLOPE_M_M, SCATTER_MARGIN, MIN_SCATTER_TERMS = 1e-5, 7e-7, 2.0, 5

# Errors are correlated in time. An epoch counts as (time since the last one) / (span) of an independent observation;
# for a Gauss-Markov error the span is twice the correlation time.
SATELLITE_SPAN_S, BIAS_SPAN_S = 400.0, 1200.0
NOMINAL_SPANS_S = np.array([[100.0, 20.0], [100.0, 20.0]])  # of phase and of code, at rest and moving
# A young arc's ambiguity takes up its slow errors, so these spans grow with its age: (share of the age, least, most).
TROPOSPHERE_SPAN, FAR_IONOSPHERE_SPAN = (0.4, 20.0, 900.0), (2.0, 400.0, np.inf)

# The logarithm of an observation's variance factor is linear in: a constant for each system and band, and these.
GROUPS = 2 * len(SYSTEMS)
COMMON, WEAK_SIGNAL, LOW_ELEVATION, MOVING = range(4)
COVARIATES = 4
TYPICAL_DBHZ, TYPICAL_SINE = 42.0, 0.6
MIN_FACTOR, MAX_FACTOR = 0.4, 1e4


@dataclass(frozen=True)
class StochasticModel:
    """The variance model estimated from the residuals. The first axis of each array is phase, then code."""

    coefficients: Array = field(default_factory=lambda: np.zeros((2, COVARIATES + GROUPS)))
    spans_s: Array = field(default_factory=NOMINAL_SPANS_S.copy)
    slope_m_m: float = states.IONOSPHERE_SLOPE_M_M


def _covariates(prefit: PrefitResiduals) -> tuple[Array, Array]:
    """(rows, sites, 2, COVARIATES), and each row's group on its two bands."""
    rows = prefit.rows
    values = np.zeros((*rows.cn0_dbhz.shape, COVARIATES))
    values[..., COMMON] = 1.0
    values[..., WEAK_SIGNAL] = np.where(np.isnan(rows.cn0_dbhz), 0, (TYPICAL_DBHZ - rows.cn0_dbhz) / 10)
    values[..., LOW_ELEVATION] = np.log(TYPICAL_SINE / np.sin(rows.elevation_rad))[:, :, None]
    values[..., MOVING] = prefit.epochs.is_moving[prefit.epoch_of_rows(), None, None]
    return values, 2 * system_of(rows.satellite)[:, None] + np.arange(2)


class Geometry(NamedTuple):
    """Each (rows, sites)."""

    distance_m: Array  # from the vehicle
    obliquity: Array  # slant over vertical ionosphere
    has_orbit_state: Array
    has_slant_state: Array
    has_slope_state: Array


class Noise:
    """The three arrays of variances that `kernels.Design` takes, under three weightings."""

    def __init__(self, prefit: PrefitResiduals, geometry: Geometry, model: StochasticModel) -> None:
        rows, system = prefit.rows, system_of(prefit.rows.satellite)
        self._prefit, self._geometry = prefit, geometry
        self._key_inflation: tuple[Array, Array, Array, Array] | None = None
        self._spans_s = model.spans_s.T[prefit.epochs.is_moving[prefit.epoch_of_rows()].astype(int)]
        values, group = self.covariates = _covariates(prefit)
        steepness = np.sin(rows.elevation_rad) ** -2

        def variance_m2(kind: int, floor_m: float, slope_m: float) -> Array:
            own = model.coefficients[kind]
            linear = (values.reshape(-1, COVARIATES) @ own[:COVARIATES]).reshape(values.shape[:-1])
            factor = np.exp(linear + own[COVARIATES + group][:, None])
            return ((floor_m**2 + slope_m**2 * steepness) * rows.cn0_factor)[:, :, None] * factor.clip(
                MIN_FACTOR, MAX_FACTOR
            )

        # (rows, sites, SLOTS): the receivers' noise and multipath
        self.receiver_m2 = np.concatenate(
            [variance_m2(0, PHASE_FLOOR_M, PHASE_SLOPE_M), variance_m2(1, CODE_FLOOR_M, CODE_SLOPE_M)], axis=2
        )
        self._channel_m2 = GLONASS_CODE_M**2 * (system == GLONASS)[:, None]
        scale = np.exp(model.coefficients[0, COMMON] + model.coefficients[0, COVARIATES + group[:, 0]])
        self._shared_m2 = _shared_m2(rows, geometry, scale.clip(MIN_FACTOR, MAX_FACTOR), model.slope_m_m)
        self._bias_m2 = np.zeros((len(rows), SLOTS))
        band, (first, second) = band_of(rows.signal[:, 0, CODES]), np.array(CLOCK_BANDS).T[:, system, None]
        self._bias_m2[:, CODES] = np.where((band == first) | (band == second), CODE_BIAS_M**2, OTHER_BAND_BIAS_M**2)

    @cached_property
    def arc_lengths_s(self) -> Array:
        """(rows, 2): how old the vehicle's arcs get within these rows."""
        rows = self._prefit.rows
        arcs, which = np.unique(rows.arc[:, 0].ravel(), return_inverse=True)
        longest_s = np.zeros(len(arcs))
        np.maximum.at(longest_s, which, rows.age_s.astype(np.float64).repeat(2))
        return longest_s[which].reshape(-1, 2)

    def alone(self) -> dict[str, Array]:
        """For each epoch by itself, as its residuals are tested."""
        return self._arrays(1.0, 1.0, 1.0, 1.0, self._shared_m2)

    def along_trajectory(self, robust: Array, step_s: float) -> dict[str, Array]:
        """For a motion model over epochs `step_s` apart. It must not average the codes' correlated errors away."""
        code, bias = np.maximum(self._spans_s[:, 1:] / step_s, 1.0), np.full((1, 1), max(BIAS_SPAN_S / step_s, 1.0))
        return self._arrays(robust, 1.0, code[:, None], bias, self._shared_m2)

    def at_keys(self, robust: Array | float, dispersion: Array, *, in_chain: bool) -> dict[str, Array]:
        """For the slow states. `in_chain` (with a motion model), the last key epoch's phases count in full."""
        self._key_inflation = self._key_inflation or self._inflation_at_keys(dispersion, in_chain)
        return self._arrays(robust, *self._key_inflation)

    def _inflation_at_keys(self, dispersion: Array, in_chain: bool) -> tuple[Array, Array, Array, Array]:
        epochs, epoch, geometry = self._prefit.epochs, self._prefit.epoch_of_rows(), self._geometry
        interval_s, age_s = epochs.key_interval_s[epoch, None], epochs.arc_age_s[epoch, None]
        length_s = self.arc_lengths_s + np.minimum(interval_s, 1.0)

        def inflation(span_s: Array | float) -> Array:
            return np.maximum(span_s / interval_s, 1.0)

        troposphere, far = (
            inflation(np.clip(share * age_s, least_s, most_s))
            for share, least_s, most_s in (TROPOSPHERE_SPAN, FAR_IONOSPHERE_SPAN)
        )
        shared_m2 = self._shared_m2 * inflation(SATELLITE_SPAN_S)[:, :, None]
        shared_m2[:, :-1, 0] = self._shared_m2[:, :-1, 0] * troposphere
        for site in range(1, geometry.obliquity.shape[1]):
            if not (has_state := geometry.has_slope_state[:, site]).all():
                far_m2 = self._far_ionosphere_m2(site, epoch, dispersion) * geometry.obliquity[:, site] ** 2
                shared_m2[:, site, 1] = np.where(has_state, shared_m2[:, site, 1], far_m2 * far[:, 0])
        # An arc's mean is never worse than one of its epochs.
        phase, code = inflation(np.minimum(self._spans_s[:, :1], length_s)), inflation(self._spans_s[:, 1:])
        # An uncalibrated antenna's pattern is constant over a short arc, and so in its ambiguity.
        pattern_s = np.minimum(length_s, BIAS_SPAN_S)
        pattern_m2 = (UNCALIBRATED_M * pattern_s / BIAS_SPAN_S) ** 2 * inflation(pattern_s)
        phase = (
            phase[:, None]
            + pattern_m2[:, None] * ~self._prefit.rows.calibrated[:, :, None] / self.receiver_m2[:, :, PHASES]
        )
        if in_chain:
            last = epoch == len(epochs) - 1
            phase[last], shared_m2[last, :, 0] = 1.0, self._shared_m2[last, :, 0]
        return phase, code[:, None], inflation(BIAS_SPAN_S), shared_m2

    def _arrays(
        self, robust: Array | float, phase: Array | float, code: Array | float, bias: Array | float, shared_m2: Array
    ) -> dict[str, Array]:
        variance_m2 = self.receiver_m2 * robust
        variance_m2[:, :, PHASES] *= phase
        variance_m2[:, :, CODES] *= code
        variance_m2[:, :, CODES] += (self._channel_m2 * bias)[:, :, None]
        count, sites, _ = variance_m2.shape
        return {
            "variance_m2": variance_m2.reshape(count, sites * SLOTS),
            "shared_m2": shared_m2,
            "bias_m2": self._bias_m2 * bias,
        }

    def _far_ionosphere_m2(self, site: int, epoch: Array, dispersion: Array) -> Array:
        """The variance of the vertical delay's difference between the vehicle and a site, for each row."""
        rows, distance_m = self._prefit.rows, self._geometry.distance_m[:, site]
        first_m, second_m = (rows.residual_m[:, site, CODES] - rows.residual_m[:, 0, CODES]).T
        used = np.flatnonzero(np.isfinite(second_m - first_m) & (self._channel_m2[:, 0] == 0))
        lever = dispersion[used, 3] - dispersion[used, 2]
        slant_m = (second_m - first_m)[used] / lever
        noise_m2 = (self.receiver_m2[used, 0, CODES] + self.receiver_m2[used, site, CODES]).sum(axis=1) / lever**2
        # The receivers' own code biases are common to a system's satellites.
        group, weight = epoch[used] * len(SYSTEMS) + system_of(rows.satellite[used]), 1 / noise_m2
        total = np.bincount(group, weight)
        scatter_m = slant_m - np.bincount(group, weight * slant_m)[group] / total[group]
        terms = len(used) - np.count_nonzero(total)
        if terms < MIN_SCATTER_TERMS:
            return (FREE_SLOPE_M_M * distance_m) ** 2
        shown_m2 = (weight @ scatter_m**2 - terms) / (weight @ self._geometry.obliquity[used, site] ** 2)
        return np.maximum(SCATTER_MARGIN * shown_m2, (QUIET_SLOPE_M_M * distance_m) ** 2)


def _shared_m2(rows: PrefitRows, geometry: Geometry, scale: Array, slope_m_m: float) -> Array:
    distance_m, obliquity = geometry.distance_m, geometry.obliquity
    shared_m2 = np.empty((len(rows), obliquity.shape[1] + 1, 2))
    yaw_m2 = YAW_M**2 * rows.yaw_uncertain
    apart_m = distance_m.copy()
    apart_m[:, 0] = distance_m[:, 1:].min(axis=1, initial=np.inf)
    turbulence_m2 = (TURBULENCE_M * rows.wet_mapping) ** 2 * -np.expm1(-apart_m / TURBULENCE_LENGTH_M)
    orbit_m = rows.orbit_sigma_m[:, None] * np.where(geometry.has_orbit_state, ORBIT_REMAINDER, 1.0)
    orbit_m2 = (orbit_m**2 + yaw_m2[:, None]) * (distance_m / ORBIT_HEIGHT_M) ** 2
    shared_m2[:, :-1, 0] = turbulence_m2 * scale[:, None] + orbit_m2 + rows.interpolation_m2
    remainder_m_m = np.where(geometry.has_slope_state, SLOPE_REMAINDER * slope_m_m, FREE_SLOPE_M_M)
    shared_m2[:, :-1, 1] = (remainder_m_m * distance_m * obliquity) ** 2

    # A precise sample's own error changes slowly, and the satellite's state holds it.
    between_m = np.sqrt(np.maximum(rows.clock_sigma_m**2 - SAMPLE_SIGMA_M**2, 0) + PRECISE_REMAINDER_M**2)
    clock_m = np.where(has_broadcast_clock(rows), BROADCAST_REMAINDER * rows.clock_sigma_m, between_m)
    shared_m2[:, -1, 0] = np.minimum(clock_m, NO_CLOCK_M) ** 2 + yaw_m2
    remainder_m = SLANT_REMAINDER * states.SLANT_IONOSPHERE_M
    zenith_m = np.where(geometry.has_slant_state[:, 0], remainder_m, states.VERTICAL_IONOSPHERE_M)
    shared_m2[:, -1, 1] = (zenith_m * obliquity[:, 0]) ** 2
    return shared_m2
