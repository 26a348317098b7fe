"""The observation equations and their noise, and the calls that solve them.

Nothing is differenced. Each epoch has a free clock for every site, system and signal, and a satellite's errors are
common to all sites. That equals double differences with all their correlations, and goes over smoothly into a
stand-alone solution for a satellite that no reference sees.
"""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss import troposphere
from slipmend.navigation.gnss.phase_centres import CLOCK_BANDS
from slipmend.navigation.gnss.positioning import kernels, states
from slipmend.navigation.gnss.positioning.information import Estimate
from slipmend.navigation.gnss.positioning.kernels import Design
from slipmend.navigation.gnss.positioning.states import ABSENT, Drift, Layout, drift_number
from slipmend.navigation.gnss.positioning.tracks import CODES, ORBIT_HEIGHT_M, PHASES, SLOTS, TrackRows, Tracks
from slipmend.navigation.gnss.precise_clocks import SAMPLE_SIGMA_M
from slipmend.schemas.signals import GLONASS, SPEED_OF_LIGHT_M_S, band_of, system_of
from slipmend.schemas.table import Array

L1_WAVELENGTH_M = SPEED_OF_LIGHT_M_S / 1575.42e6

SHELL_RATIO = 6371 / (6371 + 400)  # the Earth's radius over the ionosphere's

# A geodetic receiver's noise with multipath: sigma² = floor² + (slope / sin elevation)². The data then scales it.
PHASE_FLOOR_M, PHASE_SLOPE_M = 0.0015, 0.0010
CODE_FLOOR_M, CODE_SLOPE_M = 0.15, 0.15
UNCALIBRATED_M = 0.004  # the pattern of an antenna that no ANTEX file describes, on each band
GLONASS_CODE_M = 1.5  # Each channel has its own delay in each receiver.
CODE_BIAS_M, OTHER_BAND_BIAS_M = 0.4, 2.0  # a satellite's, on the bands that its clock refers to and on the others
TURBULENCE_M = 0.0015  # × the wet mapping; what no zenith delay or gradient describes
TURBULENCE_LENGTH_M = 10e3  # Sites much closer than this share it.
IONOSPHERE_RIPPLE = 0.1  # the share of the ionosphere's sigma that its drifting state cannot follow
PRECISE_RANGE_M = 0.03  # what a precise orbit and clock leave in a range, beside the orbit's own sigma
PRECISE_RIPPLE_M = 0.015
BROADCAST_CLOCK_M = 0.4  # A clock with a larger sigma is a forecast, whose error changes slowly...
BROADCAST_RIPPLE = 0.02  # ...but for this share of it.
ORBIT_STATE_M, ORBIT_RIPPLE = 0.003, 0.15  # An orbit's error between two sites gets a state from this size on.
ALONG_TRACK = 1.8  # A broadcast orbit is this much worse across the line of sight, which is what a baseline sees.
NO_CLOCK_M = 30.0
YAW_M = 0.15  # wind-up and antenna offset of a satellite whose attitude is in doubt
STATELESS_SLOPE_M_M = 1e-5  # With no state, the ionosphere's difference is all but free.
PATCHY_SHARE = 0.1
NEAR_M = 100e3  # Up to here the ionosphere's difference is small enough to be worth a state.

# Errors last. An epoch counts as (time since the last key epoch) / (this span) of an independent observation.
CODE_SPAN_S, SKY_SPAN_S, BIAS_SPAN_S = 100.0, 400.0, 1200.0
# A young arc's ambiguity takes up its slow errors, so for phase the span grows with the age, within these limits.
PHASE_SPAN_PER_AGE, PHASE_SPANS_S = 0.08, (20.0, 180.0)
AIR_SPAN_PER_AGE, AIR_SPANS_S = 0.4, (20.0, 900.0)


@dataclass(frozen=True)
class Scales:
    """What the data has shown of its own errors."""

    noise: Array  # (systems, 2): factors on the variance of phase and of code
    slope_m_m: float = states.IONOSPHERE_SLOPE_M_M


@dataclass(frozen=True)
class Located:
    """What `solve` gives."""

    left_m: Array  # (rows, sites, SLOTS), NaN where absent or rejected
    tests: Array
    shift_e_m: Array  # (epochs, 3), from the point of linearisation
    cofactor_m2: Array
    gain: Array


def _is_forecast(rows: TrackRows) -> Array:
    return np.isfinite(rows.clock_sigma_m) & (rows.clock_sigma_m > BROADCAST_CLOCK_M)


def _distances_m(tracks: Tracks, references_e_m: Array) -> Array:
    """(epochs, sites), from the vehicle."""
    distance_m = np.linalg.norm(tracks.epochs.marker_e_m[:, None] - references_e_m, axis=2)
    return np.column_stack([np.zeros(len(distance_m)), distance_m])


def drifts_needed(tracks: Tracks, references_e_m: Array, slope_m_m: float) -> dict[int, Drift]:
    """The drifting states of these epochs. The ionosphere has them only where two bands cannot do without."""
    rows, now_ns = tracks.rows, int(tracks.epochs.time_ns[-1])
    drifts = states.troposphere_drifts(1 + len(references_e_m))
    satellites, first = np.unique(rows.satellite, return_index=True)
    clock_m = np.where(_is_forecast(rows), rows.clock_sigma_m, PRECISE_RANGE_M)[first]
    variances = np.maximum(clock_m**2, PRECISE_RANGE_M**2 + rows.orbit_sigma_m[first] ** 2).astype(float)
    numbers = drift_number(states.SATELLITE_RANGE, 0, satellites).tolist()
    drifts |= {n: Drift(v, states.SATELLITE_RANGE_S, now_ns) for n, v in zip(numbers, variances.tolist(), strict=True)}

    def add(numbers: Array, sigma: float, time_s: float) -> None:
        drifts.update(dict.fromkeys(np.ravel(numbers).tolist(), Drift(sigma**2, time_s, now_ns)))

    observed = np.isfinite(rows.residual_m[:, :, PHASES]) | np.isfinite(rows.residual_m[:, :, CODES])
    one_band = 2 * np.count_nonzero(observed[:, :, 1], axis=0) < np.count_nonzero(observed[:, :, 0], axis=0)
    # Alone, a vehicle that often loses one band has too few satellites with both to hold its track together.
    phases = np.isfinite(rows.residual_m[:, 0, PHASES])
    is_patchy = np.count_nonzero(phases[:, 0] != phases[:, 1]) > PATCHY_SHARE * len(rows)
    if one_band[0] or (is_patchy and not observed[:, 1:].any()):
        add(drift_number(states.VERTICAL_IONOSPHERE), states.VERTICAL_IONOSPHERE_M, states.VERTICAL_IONOSPHERE_S)
        add(drift_number(states.SLANT_IONOSPHERE, 0, satellites), states.SLANT_IONOSPHERE_M, states.SLANT_IONOSPHERE_S)
    distance_m = _distances_m(tracks, references_e_m)
    for site in range(1, len(one_band)):
        seen = np.bincount(rows.satellite, observed[:, site, 0])[satellites] > 0
        if distance_m[:, site].min() < NEAR_M or one_band[site] or one_band[0]:
            add(drift_number(states.IONOSPHERE_SLOPE, site, satellites[seen]), slope_m_m, states.IONOSPHERE_SLOPE_S)
        slopes = rows.orbit_sigma_m[first] * np.where(_is_forecast(rows)[first], ALONG_TRACK, 1.0) / ORBIT_HEIGHT_M
        for index in np.flatnonzero(seen & (slopes * distance_m[:, site].max() > ORBIT_STATE_M)):
            add(drift_number(states.ORBIT_SLOPE, site, satellites[index]), slopes[index], states.ORBIT_SLOPE_S)
    return drifts


def changes_slowly(tracks: Tracks, references_e_m: Array) -> bool:
    """Whether the troposphere is all that drifts much: the orbits are precise, and the ionosphere has no states."""
    last = max(drifts_needed(tracks, references_e_m, states.IONOSPHERE_SLOPE_M_M))
    return bool(last < drift_number(states.VERTICAL_IONOSPHERE) and not _is_forecast(tracks.rows).any())


class Equations:
    """Some epochs' equations in the states of one layout."""

    def __init__(self, tracks: Tracks, layout: Layout, references_e_m: Array, scales: Scales) -> None:
        rows, epoch = tracks.rows, tracks.epoch_of_rows()
        count, sites = rows.elevation_rad.shape
        self._size, self._interval_s = len(layout), tracks.epochs.key_interval_s[epoch]
        self._age_s = tracks.epochs.arc_age_s[epoch]
        self._held = bool(layout.constant_columns(states.POSITION_STATES)[0] != ABSENT)
        distance_m = _distances_m(tracks, references_e_m)[epoch]
        sine = np.sin(rows.elevation_rad)
        obliquity = (1 - SHELL_RATIO**2 * (1 - sine * sine)) ** -0.5
        column, value = _slow_partials(rows, layout, obliquity, distance_m, self._held)
        system = system_of(rows.satellite)
        scale = scales.noise[system]

        ambiguity = np.full((count, sites, SLOTS), ABSENT)
        ambiguity[:, :, PHASES] = layout.constant_columns(rows.arc)
        residual_m = rows.residual_m.astype(float)
        residual_m[:, :, PHASES][ambiguity[:, :, PHASES] == ABSENT] = np.nan
        residual_m[column[:, 0, 3] == ABSENT] = np.nan  # a satellite that has risen since the last key epoch
        squared = np.nan_to_num(rows.wavelength_m.astype(float) / L1_WAVELENGTH_M) ** 2
        bias_m2 = np.zeros((count, SLOTS))
        band, (first, second) = band_of(rows.signal[:, 0, CODES]), np.array(CLOCK_BANDS).T[:, system, None]
        bias_m2[:, CODES] = np.where((band == first) | (band == second), CODE_BIAS_M**2, OTHER_BAND_BIAS_M**2)
        self._glonass_m2 = (GLONASS_CODE_M**2 * (system == GLONASS))[:, None, None]
        self._antenna_m2 = (UNCALIBRATED_M**2 * ~rows.calibrated)[:, :, None]
        self._noise_m2 = _noise_m2(sine, rows.weakness, scale)
        clock, self._clocks = _clock_indices(rows.signal, system, np.isfinite(residual_m))
        self.design = Design(
            first_row=tracks.first_rows(),
            fraction=layout.fractions(tracks.epochs.time_ns),
            residual_m=residual_m.reshape(count, sites * SLOTS),
            variance_m2=self._variances(1.0, 1.0, 1.0),
            shared_m2=_shared_m2(rows, column, obliquity, distance_m, scale[:, 0], scales.slope_m_m),
            bias_m2=bias_m2,
            dispersion=np.concatenate([-squared, squared], axis=1),
            partial_e=np.zeros((count, 3)) if self._held else rows.partial_e.astype(float),
            clock=clock.reshape(count, sites * SLOTS),
            ambiguity=ambiguity.reshape(count, sites * SLOTS),
            column=column,
            value=value,
            earlier=layout.earlier_columns(),
        )

    def _variances(self, phase: Array | float, code: Array | float, bias: Array | float) -> Array:
        variance_m2 = np.empty((*self._noise_m2.shape[1:], SLOTS))
        variance_m2[:, :, PHASES] = self._noise_m2[0, :, :, None] * phase + self._antenna_m2 * bias
        variance_m2[:, :, CODES] = self._noise_m2[1, :, :, None] * code + self._glonass_m2 * bias
        return variance_m2.reshape(len(variance_m2), variance_m2.shape[1] * SLOTS)

    def normal(self) -> Array:
        """The normal equations of key epochs, free of their own unknowns, weighted for errors that last."""

        def dilution(span_s: Array | float) -> Array:
            return np.maximum(span_s / self._interval_s, 1.0)[:, None, None]

        phase = dilution(np.clip(PHASE_SPAN_PER_AGE * self._age_s, *PHASE_SPANS_S))
        air = dilution(np.clip(AIR_SPAN_PER_AGE * self._age_s, *AIR_SPANS_S))
        code, bias = dilution(CODE_SPAN_S), dilution(BIAS_SPAN_S)
        shared_m2 = self.design.shared_m2 * dilution(SKY_SPAN_S)
        shared_m2[:, :-1, 0] = self.design.shared_m2[:, :-1, 0] * air[:, 0]
        design = self.design._replace(
            variance_m2=self._variances(phase, code, bias),
            shared_m2=shared_m2,
            bias_m2=self.design.bias_m2 * bias[:, 0],
        )
        size, unknowns, (_, sites, terms) = self._size, self._clocks + 3, design.column.shape
        width, directions, entries = size + 1 + unknowns, (SLOTS + 2) * sites + 1, 4 + 2 * sites * (SLOTS + terms)
        normal, own = np.zeros((width, width)), np.empty((len(design.fraction), unknowns, width))
        work = np.empty((directions, directions)), np.empty((2, entries), np.uint32), np.empty(entries)
        kernels.accumulate(design, normal, own, *work)
        whitened = own.reshape(-1, width)[:, : size + 1]
        return normal[:size, : size + 1] - (whitened.T @ whitened)[:-1]

    def solve(self, state: Array, limit: float, with_gain: bool = False) -> Located:
        design = self.design
        (count, slots), epochs, unknowns = design.residual_m.shape, len(design.fraction), self._clocks + 3
        left_m, tests = np.empty((count, slots)), np.zeros((count, slots))
        shift_m, cofactor_m2 = np.empty((epochs, 3)), np.empty((epochs, 3, 3))
        gain = np.zeros((epochs * with_gain, 3, self._size))
        most = int(np.diff(design.first_row).max(initial=0))
        work = np.empty((most, slots, slots)), np.empty((most, slots, 3)), np.empty((unknowns, unknowns))
        vectors = np.empty((3, unknowns + slots))
        kernels.solve(design, state, limit, left_m, tests, shift_m, cofactor_m2, gain, *work, vectors)
        shape = count, slots // SLOTS, SLOTS
        return Located(left_m.reshape(shape), tests.reshape(shape), shift_m, cofactor_m2, gain)


def covariance_m2(located: Located, estimate: Estimate) -> Array:
    """Each position's: its own epoch's noise, and what the slow states pass on."""
    gain = located.gain
    spread = (gain.reshape(-1, gain.shape[2]) @ estimate.covariance).reshape(gain.shape)
    return located.cofactor_m2 + spread @ gain.transpose(0, 2, 1)


def _slow_partials(
    rows: TrackRows, layout: Layout, obliquity: Array, distance_m: Array, held: bool
) -> tuple[Array, Array]:
    """Terms 0-2 are the troposphere, 3 and 4 the satellite, then a held position; the last three, the ionosphere."""
    count, sites = obliquity.shape
    shape = count, sites, 5 + 3 * held + kernels.DISPERSIVE_COLUMNS
    column, value = np.full(shape, ABSENT), np.zeros(shape)
    site, satellites = np.arange(sites), np.arange(rows.satellite.max(initial=0) + 1)

    def by_satellite(kind: int, site: Array | int = 0) -> Array:
        return layout.drift_columns(drift_number(kind, site, satellites[:, None])).take(rows.satellite, axis=0)

    column[:, :, :3] = layout.drift_columns(drift_number(np.arange(3), site[:, None]))
    gradient = troposphere.gradient_mapping(rows.elevation_rad)
    value[:, :, 0] = rows.wet_mapping
    value[:, :, 1], value[:, :, 2] = gradient * np.cos(rows.azimuth_rad), gradient * np.sin(rows.azimuth_rad)
    column[:, :, 3], value[:, :, 3] = by_satellite(states.SATELLITE_RANGE), 1.0
    column[:, :, 4], value[:, :, 4] = by_satellite(states.ORBIT_SLOPE, site), distance_m
    if held:
        column[:, 0, 5:8], value[:, 0, 5:8] = layout.constant_columns(states.POSITION_STATES), rows.partial_e
    if layout.drifting[-1] >= drift_number(states.VERTICAL_IONOSPHERE):
        column[:, :, -3], value[:, :, -3] = layout.drift_columns(drift_number(states.VERTICAL_IONOSPHERE)), obliquity
        column[:, :, -2], value[:, :, -2] = by_satellite(states.SLANT_IONOSPHERE), obliquity[:, :1]
        column[:, :, -1], value[:, :, -1] = by_satellite(states.IONOSPHERE_SLOPE, site), obliquity * distance_m
    return column, value


def _noise_m2(sine: Array, weakness: Array, scale: Array) -> Array:
    """(2, rows, sites): phase and code."""
    steepness = 1 / (sine * sine)
    phase_m2 = (PHASE_FLOOR_M**2 + PHASE_SLOPE_M**2 * steepness) * scale[:, :1]
    code_m2 = (CODE_FLOOR_M**2 + CODE_SLOPE_M**2 * steepness) * scale[:, 1:]
    return np.stack([phase_m2, code_m2]) * weakness


def _shared_m2(
    rows: TrackRows, column: Array, obliquity: Array, distance_m: Array, scale: Array, slope_m_m: float
) -> Array:
    count, sites = obliquity.shape
    shared_m2 = np.empty((count, sites + 1, 2))
    yaw_m2 = YAW_M**2 * rows.yaw_uncertain
    apart_m = distance_m.copy()
    apart_m[:, 0] = distance_m[:, 1:].min(axis=1, initial=np.inf)
    turbulence_m2 = (TURBULENCE_M * rows.wet_mapping) ** 2 * -np.expm1(-apart_m / TURBULENCE_LENGTH_M)
    orbit_m = rows.orbit_sigma_m[:, None] * np.where(column[:, :, 4] == ABSENT, 1.0, ORBIT_RIPPLE)
    orbit_m2 = (orbit_m**2 + yaw_m2[:, None]) * (distance_m / ORBIT_HEIGHT_M) ** 2
    shared_m2[:, :-1, 0] = turbulence_m2 * scale[:, None] + orbit_m2 + rows.interpolation_m2
    apart_m = np.where(column[:, :, -1] == ABSENT, STATELESS_SLOPE_M_M, IONOSPHERE_RIPPLE * slope_m_m) * distance_m
    shared_m2[:, :-1, 1] = (apart_m * obliquity) ** 2

    # A precise sample's own error changes slowly, and the satellite's state holds it.
    between_m = np.sqrt(np.maximum(rows.clock_sigma_m**2 - SAMPLE_SIGMA_M**2, 0) + PRECISE_RIPPLE_M**2)
    clock_m = np.where(_is_forecast(rows), BROADCAST_RIPPLE * rows.clock_sigma_m, between_m)
    shared_m2[:, -1, 0] = np.minimum(clock_m, NO_CLOCK_M) ** 2 + yaw_m2
    has_state = column[:, 0, -2] != ABSENT
    zenith_m = np.where(has_state, IONOSPHERE_RIPPLE**2 * states.SLANT_IONOSPHERE_M, states.VERTICAL_IONOSPHERE_M)
    shared_m2[:, -1, 1] = (zenith_m * obliquity[:, 0]) ** 2
    return shared_m2


def _clock_indices(signal: Array, system: Array, present: Array) -> tuple[Array, int]:
    """A clock for each site, system, signal and kind of observation."""
    sites = signal.shape[1]
    known = np.zeros(signal.max(initial=0) + 1, bool)
    known[signal] = True
    owner = (system[:, None, None] * sites + np.arange(sites)[:, None]) * 2 + np.arange(SLOTS) // 2
    key = owner * np.count_nonzero(known) + (np.cumsum(known) - 1)[signal]
    used = np.zeros(key.max(initial=0) + 1, bool)
    used[key[present]] = True
    return np.maximum(np.cumsum(used) - 1, 0)[key], max(int(np.count_nonzero(used)), 1)
