"""Turns the repaired records of the vehicle and its references into `Tracks`."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss.positioning.arcs import Arcs, Numbered
from slipmend.navigation.gnss.positioning.keys import Keys
from slipmend.navigation.gnss.positioning.ranges import Ranges, marker_e_m, model_ranges
from slipmend.navigation.gnss.positioning.selection import (
    ABSENT,
    Bracket,
    Sightings,
    bracket,
    choose_bands,
    pick,
    true_times_ns,
    with_clocks,
)
from slipmend.navigation.gnss.positioning.tracks import (
    CODES,
    ORBIT_HEIGHT_M,
    PHASES,
    SLOTS,
    TrackEpochs,
    TrackRows,
    Tracks,
)
from slipmend.navigation.gnss.sight import Sight, code_delay_m
from slipmend.navigation.gnss.sky import Sky
from slipmend.schemas.faults import Warn
from slipmend.schemas.phases import Repaired
from slipmend.schemas.settings import Settings
from slipmend.schemas.signals import GALILEO, SPEED_OF_LIGHT_M_S, system_of
from slipmend.schemas.table import Array

# What a straight line between a reference's epochs misses: mostly the satellite clock's random walk, 7 mm in the
# middle of 30 s. Galileo's masers leave little but the atmosphere.
CLOCK_WALK_M2_S, MASER_WALK_M2_S = 6e-6, 1e-6
# A healthy signal on the first band is at least this strong at the horizon and at the zenith. Below, noise grows.
HORIZON_DBHZ, ZENITH_DBHZ = 32.0, 42.0
MOST_WEAKNESS = 100.0
# Beside so many precise orbits, a broadcast one that leaves more than this between sites only adds risk and work.
ENOUGH_PRECISE, POOR_ORBIT_M = 5, 0.01


@dataclass(frozen=True)
class _Site:
    """One site's part of `TrackRows`, with phases still in cycles."""

    residual: Array
    signal: Array
    began_ns: Array
    windup_cycles: Array
    elevation_rad: Array
    azimuth_rad: Array
    wet_mapping: Array
    cn0_dbhz: Array
    interpolation_m2: Array
    calibrated: Array


class Tracker:
    def __init__(self, settings: Settings, names: list[str], references_e_m: Array, held_e_m: Array | None) -> None:
        """`names` are the vehicle's, then the references'. With `held_e_m` every epoch is linearised there."""
        self._names, self._references_e_m, self._held_e_m = names, references_e_m, held_e_m
        self._mask_rad = np.radians(settings.elevation_mask_deg)
        self._arcs = [Arcs(site) for site in range(len(names))]
        self._epochs = 0
        self._keys = Keys(at_every_new_arc=settings.method == "rounding")

    def track(self, repaired: Repaired, references: list[Repaired], sky: Sky, warn: Warn) -> Tracks | None:
        """None if no epoch has a code position. The references must cover the reach around these epochs."""
        rounded_ns = self._arcs[0].last_rounded_ns(repaired.phases)
        located = with_clocks(repaired, np.isfinite(repaired.fixes.position_e_m).all(axis=1))
        fixes, phases = located.fixes, located.phases
        if not len(fixes):
            return None
        if len(phases) < len(rounded_ns):
            rounded_ns = rounded_ns[np.isin(repaired.phases.time_ns, fixes.time_ns)]
        markers_e_m = marker_e_m(fixes) if self._held_e_m is None else np.tile(self._held_e_m, (len(fixes), 1))

        vehicle = Sightings(located)
        stations = [Sightings(with_clocks(reference)) for reference in references]
        brackets = [bracket(vehicle, station) for station in stations]
        bands = choose_bands(vehicle, list(zip(stations, brackets, strict=True)))
        chosen = vehicle.rows(np.arange(len(bands)), bands)
        band_rows = np.where(chosen[:, PHASES] != ABSENT, chosen[:, PHASES], chosen[:, CODES])
        ranges = self._model(
            0, vehicle, markers_e_m, np.arange(len(bands)), pick(phases.signal, band_rows, 0), sky, warn
        )
        usable = (bands[:, 0] > 0) & (ranges.sight.elevation_rad >= self._mask_rad)
        used = np.flatnonzero(usable & ~self._outclassed(vehicle.epoch, usable, ranges.sight, markers_e_m))

        epoch, satellite, seen = vehicle.epoch[used], vehicle.satellite[used], ranges.sight[used]
        chosen, bands = chosen.take(used, axis=0), bands.take(used, axis=0)
        wavelength_m = SPEED_OF_LIGHT_M_S / pick(phases.frequency_hz, band_rows.take(used, axis=0), np.nan)
        signal = pick(phases.signal, band_rows.take(used, axis=0), 0)
        sites = [_site(vehicle, chosen, ranges, used, wavelength_m)]
        for index, (station, ends) in enumerate(zip(stations, brackets, strict=True), start=1):
            ends = Bracket(*(values[used] for values in vars(ends).values()))
            sites.append(self._reference(index, station, ends, bands, sites[0].signal, wavelength_m, sky, warn))

        has_clock = np.isfinite(seen.satellite_clock_s)
        residual = np.stack([site.residual for site in sites], axis=1)
        residual[:, :, CODES] -= np.nan_to_num(code_delay_m(seen.group_delay_s[:, None], satellite[:, None], signal))[
            :, None
        ]
        _remove_missing_clocks(residual, has_clock, wavelength_m)
        time_ns, serial = fixes.time_ns[epoch], self._epochs + 1 + np.arange(len(fixes))
        by_satellite = np.argsort(satellite, kind="stable")
        numbered: list[Numbered] = []
        for index, (site, arcs) in enumerate(zip(sites, self._arcs, strict=True)):
            cycles = residual[:, index, PHASES] - arcs.unwrap(satellite, site.windup_cycles, by_satellite)[:, None]
            relaxed_ns = np.zeros_like(site.began_ns) if index else pick(rounded_ns, chosen[:, PHASES], 0)
            identity = time_ns, serial[epoch], satellite, site.signal[:, PHASES]
            numbered.append(arcs.number(*identity, cycles, site.began_ns, relaxed_ns, by_satellite))
            residual[:, index, PHASES] = (cycles - numbered[-1].whole_cycles) * wavelength_m

        def stacked(name: str) -> Array:
            return np.stack([getattr(site, name) for site in sites], axis=1, dtype=np.float32)

        rows = TrackRows(
            time_ns=time_ns,
            satellite=satellite,
            wavelength_m=wavelength_m.astype(np.float32),
            partial_e=ranges.partial_e.take(used, axis=0).astype(np.float32),
            orbit_sigma_m=seen.orbit_sigma_m.astype(np.float32),
            clock_sigma_m=np.where(has_clock, seen.clock_sigma_m, np.inf).astype(np.float32),
            yaw_uncertain=ranges.yaw_uncertain[used],
            residual_m=residual.astype(np.float32),
            signal=np.stack([site.signal for site in sites], axis=1),
            arc=np.stack([each.arc for each in numbered], axis=1),
            elevation_rad=stacked("elevation_rad"),
            azimuth_rad=stacked("azimuth_rad"),
            wet_mapping=stacked("wet_mapping"),
            weakness=_weakness(stacked("cn0_dbhz"), stacked("elevation_rad")),
            interpolation_m2=stacked("interpolation_m2"),
            calibrated=np.stack([site.calibrated for site in sites], axis=1),
        )
        interval_s, new_arcs = self._keys.choose(fixes.time_ns, epoch, numbered)
        self._epochs += len(fixes)
        epochs = TrackEpochs(
            time_ns=fixes.time_ns.copy(),
            serial=serial,
            true_time_ns=true_times_ns(fixes),
            marker_e_m=markers_e_m,
            code_covariance_e_m2=fixes.covariance_e_m2.astype(np.float32),
            antenna_delta_enu_m=fixes.antenna_delta_enu_m.astype(np.float32),
            key_interval_s=interval_s,
            new_arcs=new_arcs,
        )
        return Tracks(epochs, rows)

    def _outclassed(self, epoch: Array, usable: Array, seen: Sight, markers_e_m: Array) -> Array:
        """Broadcast orbits that are too poor for the baseline, at epochs with enough precise ones."""
        baseline_m = np.linalg.norm(markers_e_m[:, None] - self._references_e_m, axis=2).min(1, initial=ORBIT_HEIGHT_M)
        enough = np.bincount(epoch, usable & seen.precise, len(markers_e_m)) >= ENOUGH_PRECISE
        return ~seen.precise & enough[epoch] & (seen.orbit_sigma_m * baseline_m[epoch] / ORBIT_HEIGHT_M > POOR_ORBIT_M)

    def _model(
        self, site: int, own: Sightings, markers_e_m: Array, which: Array, signal: Array, sky: Sky, warn: Warn
    ) -> Ranges:
        loading = sky.products.ocean_loading.get(self._names[site].upper())
        return model_ranges(sky, own.fixes, markers_e_m, loading, own.epoch[which], own.satellite[which], signal, warn)

    def _reference(
        self,
        site: int,
        station: Sightings,
        ends: Bracket,
        bands: Array,
        wished: Array,
        wavelength_m: Array,
        sky: Sky,
        warn: Warn,
    ) -> _Site:
        """The station's residuals at the vehicle's times. A sighting is modelled once for each pair of bands."""
        if (ends.before == ABSENT).all():
            return _absent(len(bands))
        sides = [ends.before, ends.after] if ends.since_s.any() else [ends.before]
        rows = [station.rows(side, bands, wished) for side in sides]
        pairs = np.concatenate([np.maximum(side, 0) * 100 + bands[:, 0] * 10 + bands[:, 1] for side in sides])
        distinct, which = np.unique(pairs, return_inverse=True)
        band_signals = 256 * np.column_stack([distinct // 10 % 10, distinct % 10])
        markers_e_m = np.tile(self._references_e_m[site - 1], (len(station.fixes), 1))
        ranges = self._model(site, station, markers_e_m, distinct // 100, band_signals, sky, warn)
        parts = [_site(station, *each, wavelength_m) for each in zip(rows, [ranges] * 2, np.split(which, len(sides)))]  # noqa: B905
        merged = _interpolate(parts[0], parts[-1], ends, system_of(station.satellite[ends.before]) == GALILEO)
        hidden = (ends.before == ABSENT) | ~(merged.elevation_rad >= self._mask_rad)
        blank = _absent(1)
        for values, nothing in zip(vars(merged).values(), vars(blank).values(), strict=True):
            values[hidden] = nothing
        return merged


def _site(own: Sightings, rows: Array, ranges: Ranges, which: Array, wavelength_m: Array) -> _Site:
    phases, range_m = own.phases, ranges.range_m.take(which, axis=0)
    cycles = pick(phases.phase_cycles, rows[:, PHASES], np.nan) - range_m / wavelength_m
    return _Site(
        residual=np.concatenate([cycles, pick(phases.code_m, rows[:, CODES], np.nan) - range_m], axis=1),
        signal=pick(phases.signal, rows, 0),
        began_ns=pick(phases.arc_ns, rows[:, PHASES], 0),
        windup_cycles=ranges.windup_cycles[which],
        elevation_rad=ranges.sight.elevation_rad[which],
        azimuth_rad=ranges.sight.azimuth_rad[which],
        wet_mapping=ranges.wet_mapping[which],
        cn0_dbhz=pick(phases.cn0_dbhz, np.where(rows[:, 0] != ABSENT, rows[:, 0], rows[:, 2]), np.nan),
        interpolation_m2=np.zeros(len(which)),
        calibrated=ranges.calibrated[which],
    )


def _absent(count: int) -> _Site:
    return _Site(
        residual=np.full((count, SLOTS), np.nan),
        signal=np.zeros((count, SLOTS), np.int16),
        began_ns=np.zeros((count, 2), np.int64),
        windup_cycles=np.full(count, np.nan),
        elevation_rad=np.ones(count),
        azimuth_rad=np.zeros(count),
        wet_mapping=np.ones(count),
        cn0_dbhz=np.full(count, np.nan, np.float32),
        interpolation_m2=np.zeros(count),
        calibrated=np.zeros(count, bool),
    )


def _interpolate(before: _Site, after: _Site, ends: Bracket, has_maser: Array) -> _Site:
    """A phase needs one arc on both sides."""
    if before is after:
        return before
    share = ends.since_s / np.maximum(ends.since_s + ends.until_s, 1e-9)
    residual = before.residual + share[:, None] * (after.residual - before.residual)
    residual[before.signal != after.signal] = np.nan
    residual[:, PHASES][before.began_ns != after.began_ns] = np.nan
    turn_cycles = after.windup_cycles - before.windup_cycles
    return _Site(
        residual=residual,
        signal=before.signal,
        began_ns=before.began_ns,
        windup_cycles=before.windup_cycles + share * (turn_cycles - np.rint(turn_cycles)),
        elevation_rad=before.elevation_rad + share * (after.elevation_rad - before.elevation_rad),
        azimuth_rad=before.azimuth_rad,
        wet_mapping=before.wet_mapping + share * (after.wet_mapping - before.wet_mapping),
        cn0_dbhz=before.cn0_dbhz,
        interpolation_m2=np.where(has_maser, MASER_WALK_M2_S, CLOCK_WALK_M2_S) * share * ends.until_s,
        calibrated=before.calibrated,
    )


def _remove_missing_clocks(residual: Array, has_clock: Array, wavelength_m: Array) -> None:
    """Takes the vehicle's code residual out of a satellite with no clock. What is left fits single precision."""
    rows = np.flatnonzero(~has_clock)
    clock_m = np.where(np.isfinite(residual[rows, 0, 2]), residual[rows, 0, 2], residual[rows, 0, 3])[:, None, None]
    residual[rows, :, PHASES] -= clock_m / wavelength_m[rows, None]
    residual[rows, :, CODES] -= clock_m


def _weakness(cn0_dbhz: Array, elevation_rad: Array) -> Array:
    shortfall_db = HORIZON_DBHZ + (ZENITH_DBHZ - HORIZON_DBHZ) * np.sin(elevation_rad) - cn0_dbhz
    return np.minimum(10 ** (np.fmax(shortfall_db, 0) / 10), MOST_WEAKNESS)
