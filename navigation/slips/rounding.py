"""The method of Colombo, Bhapkar and Evans (1999): round the wide lane, then the ionospheric observable.

It takes one pair of satellites at a time, trusts the INS's forward Δx, and tests nothing. It is the baseline.
"""

import math

import numpy as np

from slipmend.navigation.slips import motion
from slipmend.navigation.slips.changes import modelled_change_m
from slipmend.navigation.slips.grid import Span
from slipmend.navigation.slips.references import StationChanges
from slipmend.navigation.slips.scene import Answer, Scene, equation_6
from slipmend.navigation.slips.validation import Verdict
from slipmend.schemas.signals import SPEED_OF_LIGHT_M_S, band_of, system_of
from slipmend.schemas.table import Array

# The paper's figure for the triple-differenced wide lane.
WIDE_LANE_NOISE_M = 0.05


def equation_4(unit_e: Array, delta_e_m: Array) -> Array:
    """The change of range by the antenna's move. The paper's sign is for u pointing away from the satellite."""
    return -unit_e @ delta_e_m


def equation_5(wide_residual_m: float, wide_wavelength_m: float) -> int:
    """The wide lane's slip."""
    return round(wide_residual_m / wide_wavelength_m)


def equation_7(ionospheric_m: float, wide_slip: int, first_wavelength_m: float, second_wavelength_m: float) -> int:
    """The first frequency's slip, from the change of LI = λ₁φ₁ − λ₂φ₂."""
    return round((ionospheric_m - wide_slip * second_wavelength_m) / (first_wavelength_m - second_wavelength_m))


def equation_8(first_slip: int, wide_slip: int) -> int:
    """The second frequency's slip."""
    return first_slip - wide_slip


def repair_by_rounding(scene: Scene, span: Span) -> Answer:
    grid, tracks, steps = scene.grid, span.tracks, scene.steps_across(span)
    move = motion.inertial_move(steps.forward_e_m, steps.forward_dp_e_m2) or _measured_move(scene, span)
    count = len(tracks)
    verdict = Verdict(span.unbroken.copy(), np.zeros(count, np.int64), *np.full((3, count), np.nan))
    answer = Answer(verdict, np.full(count, np.nan), move is not None and move.inertial, np.zeros(count, bool))
    if move is None:
        return answer

    ranges, rows = grid.screened.ranges, grid.range_rows(span.after, tracks)
    satellite, signal, unit_e = grid.satellite[tracks], grid.signal[tracks], -ranges.gradient_e[rows].astype(np.float64)
    wavelength_m = SPEED_OF_LIGHT_M_S / grid.frequency_hz(span.after, tracks)
    model_m, clocked = modelled_change_m(grid, span, tracks)
    residual_m = grid.phase_m[span.after, tracks] - grid.phase_m[span.before, tracks] - model_m
    residual_m -= equation_4(unit_e, move.delta_e_m)
    station_m = _at_station(scene.stations_across(span), satellite, signal, clocked)

    first = np.searchsorted(satellite, satellite)
    seconds = np.flatnonzero(band_of(signal) != band_of(signal[first]))
    kinds = np.column_stack([system_of(satellite), signal[first], signal])[seconds]
    _, kind, sizes = np.unique(kinds, axis=0, return_inverse=True, return_counts=True)
    for members in (seconds[kind.ravel() == k] for k in np.argsort(-sizes, kind="stable")):
        settled = verdict.accepted[members].astype(int) + verdict.accepted[first[members]]
        seen = np.isfinite(station_m[members] + station_m[first[members]])
        pivot = members[np.lexsort((ranges.elevation_rad[rows[members]], seen, clocked[members], settled))[-1]]
        pivots = np.array([first[pivot], pivot])
        # Only differences are claimed: a pivot in doubt is given no slip, unless that would contradict earlier pairs.
        earlier = verdict.accepted & (system_of(satellite) == system_of(satellite[pivot]))
        taken = np.isin(band_of(signal[pivots]), band_of(signal[earlier])) & ~verdict.accepted[pivots]
        if (
            taken[0]
            or (taken[1] and (signal[earlier] == signal[pivot]).any())
            or (len(members) < 2 and not earlier.any())
        ):
            continue
        verdict.accepted[pivots] = True
        for second in members[members != pivot]:
            pair = np.array([first[second], second])
            difference_m = residual_m[pair] - (residual_m - verdict.cycles * wavelength_m)[pivots]
            station_difference_m = station_m[pair] - station_m[pivots]
            if used_reference := bool(np.isfinite(station_difference_m).all()):
                difference_m -= station_difference_m
            range_sigma_m = math.sqrt(equation_6((unit_e[second] - unit_e[pivot])[None], move)[0])
            new = pair[~verdict.accepted[pair]]
            _round_pair(verdict, pair, difference_m, wavelength_m[pair], range_sigma_m)
            answer.range_sigma_m[new], answer.used_reference[new] = range_sigma_m, used_reference
        answer.range_sigma_m[pivots[np.isnan(answer.range_sigma_m[pivots])]] = math.sqrt(
            equation_6(unit_e[[pivot]], move)[0]
        )
    return answer


def _round_pair(verdict: Verdict, pair: Array, difference_m: Array, wavelength_m: Array, range_sigma_m: float) -> None:
    """Settles those of a satellite's two signals that are still open."""
    first, second = pair
    wide_wavelength_m = 1 / (1 / wavelength_m[0] - 1 / wavelength_m[1])
    wide_cycles = difference_m[0] / wavelength_m[0] - difference_m[1] / wavelength_m[1]
    wide_slip = equation_5(wide_cycles * wide_wavelength_m, wide_wavelength_m)
    if verdict.accepted[first]:
        first_slip = int(verdict.cycles[first])
    elif verdict.accepted[second]:
        first_slip = int(verdict.cycles[second]) + wide_slip
    else:
        first_slip = equation_7(difference_m[0] - difference_m[1], wide_slip, *wavelength_m)
    sigma_m, new = math.hypot(range_sigma_m, WIDE_LANE_NOISE_M), ~verdict.accepted[pair]
    verdict.cycles[pair[new]] = np.array([first_slip, equation_8(first_slip, wide_slip)])[new]
    verdict.float_cycles[pair[new]] = (difference_m / wavelength_m)[new]
    verdict.sigma_cycles[pair[new]] = (sigma_m / wavelength_m)[new]
    verdict.probability[pair[new]] = math.erf(abs(wide_wavelength_m) / (2 * math.sqrt(2) * sigma_m))
    verdict.accepted[pair] = True


def _measured_move(scene: Scene, span: Span) -> motion.Move | None:
    """With no INS, the move that the other satellites' phases measured."""
    fixes = scene.grid.screened.fixes[span.before + 1 : span.after + 1]
    delta_e_m = fixes.displacement_e_m.sum(0)
    return (
        motion.Move(delta_e_m, fixes.displacement_covariance_e_m2.sum(0), False) if np.isfinite(delta_e_m[0]) else None
    )


def _at_station(stations: list[StationChanges], satellite: Array, signal: Array, clocked: Array) -> Array:
    """The nearest station's change in each signal's band; NaN where it has none."""
    change_m = np.full(len(satellite), np.nan)
    if stations and len(stations[0].satellite):
        station = stations[0]
        same = (satellite[:, None] == station.satellite) & (band_of(signal)[:, None] == band_of(station.signal))
        at = same.argmax(1)
        change_m = np.where(same.any(1), station.phase_m[at] + np.where(clocked, station.clock_m[at], 0), np.nan)
    return change_m
