"""The second pass, over one vehicle's whole recording: its final slips and its smoothed trajectory."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from slipmend.navigation.gnss.ephemeris import Ephemeris
from slipmend.navigation.inertial.checks.lever_arm import report_lever_arm
from slipmend.navigation.positioning.coupling import Coupling
from slipmend.navigation.positioning.epochs import quality
from slipmend.navigation.positioning.external_track import external_track
from slipmend.navigation.positioning.recording import Recording
from slipmend.navigation.positioning.reference_check import check_references
from slipmend.navigation.positioning.slips.postfit import break_times_ns
from slipmend.navigation.positioning.slips.revision import revised
from slipmend.navigation.positioning.static import static_trajectory
from slipmend.schemas.errors import DataWarning, Warn
from slipmend.schemas.pipeline.compressed import NewHistory
from slipmend.schemas.pipeline.job import Vehicle
from slipmend.schemas.pipeline.settings import Settings
from slipmend.schemas.records.imu import Imu, ImuCalibration
from slipmend.schemas.records.inertial import Inertial
from slipmend.schemas.records.phases import Repaired
from slipmend.schemas.records.positions import Positions, Site, Trajectory
from slipmend.schemas.records.slips import Slips
from slipmend.schemas.table import Array

_NO_RATE = DataWarning(
    "rate_without_imu",
    "Without an IMU the trajectory has the receiver's epochs, not the rate asked for.",
    "Give the vehicle an IMU, or leave out --rate.",
)


class SecondPass:
    """Call `add` for each window in order, then exhaust `solve`, then read `slips` and `details`.

    `new_history` makes the sequences for whatever grows with the recording. The pipeline's spill to a temporary file.
    """

    def __init__(
        self,
        settings: Settings,
        vehicle: Vehicle,
        sites: dict[str, Site],
        ephemeris: Ephemeris,
        warn: Warn,
        new_history: NewHistory = list,
    ) -> None:
        self.details: dict[str, Any] = {}  # keys of the vehicle's entry in the summary
        self._settings, self._vehicle, self._ephemeris, self._warn = settings, vehicle, ephemeris, warn
        self._recording = Recording(settings, vehicle, sites, new_history)
        self._slips: list[Slips] = []
        self._track = new_history()
        self._coupling: Coupling | None = None

    @property
    def slips(self) -> Slips:
        return Slips.concat(self._slips)

    def add(
        self, repaired: Repaired, references: dict[str, Repaired], slips: Slips, positions: Positions, until_ns: int
    ) -> None:
        """The first pass's results. `repaired` is complete up to `until_ns`, which is `END_NS` in the last window."""
        self._slips.append(slips)
        if self._vehicle.has_positions:
            self._track.append(external_track(positions))
        else:
            self._recording.add(repaired, references, self._ephemeris, until_ns, self._warn)

    def solve(
        self,
        imu: Sequence[Imu],
        inertial: Sequence[Inertial],
        calibration: ImuCalibration,
        *,
        wants_trajectory: bool = True,
    ) -> Iterator[Trajectory]:
        """The trajectory, in time order, in pieces of any size. The slips must not depend on `wants_trajectory`."""
        # `rounding` claims no more than the paper does, and only a reference makes the ambiguities integers.
        revises = bool(self._recording.sites and self._settings.method == "joint" and len(self.slips))
        if wants_trajectory or revises:
            has_imu = self._vehicle.imu and imu
            couple = partial(Coupling, self._vehicle, calibration, inertial, imu, warn=self._warn) if has_imu else None
            track = self._from_positions(couple) if self._vehicle.has_positions else self._from_phases(couple, revises)
            calibration = self._coupling.calibration if self._coupling else calibration
            if wants_trajectory:
                yield from self._rows(track)
        self.details |= calibration.as_json()
        if self._vehicle.imu:
            report_lever_arm(self._vehicle.imu, calibration, self._warn)

    def inertial_rows_at(self, time_ns: Array) -> Trajectory:
        """After `solve`: the rows at those of some sorted instants that have an INS solution."""
        return self._coupling.rows_at(time_ns) if self._coupling and len(time_ns) else Trajectory.empty()

    def _from_positions(self, couple: Callable[..., Coupling] | None) -> Trajectory:
        track = Trajectory.concat(list(self._track))
        self._coupling = couple(track) if couple else None
        return track

    def _from_phases(self, couple: Callable[..., Coupling] | None, revises: bool) -> Trajectory:
        """Gives the solution of GNSS alone."""
        recording = self._recording
        solve = partial(recording.solve, breaks_ns=break_times_ns(self.slips) if revises else None)
        solution = solve()
        checks = check_references(recording.history, recording.sites, self._warn)
        self.details["reference_checks"] = checks.entries
        track = solution.trajectory.where(np.isfinite(solution.trajectory.position_ecef_m[:, 0]))
        if (
            self._vehicle.platform == "static"
            and len(track)
            and (held := static_trajectory(recording, track, self._warn))
        ):
            track = held
        elif couple:
            self._coupling = couple(solution.trajectory, solve=solve)
            solution = self._coupling.tight or solution
        if revises:
            self._slips = [revised(self.slips, solution.differences)]
        solved = self._coupling.epochs if self._coupling else track
        quality.warn_of_weak_solutions(solved, bool(recording.sites), self._warn, is_whole=True)
        site_covariance_m2 = quality.site_covariance_m2(recording.sites) + checks.covariance_m2
        if self._coupling:
            self._coupling.add_site_errors(site_covariance_m2)
        return quality.with_site_errors(track, site_covariance_m2)

    def _rows(self, alone: Trajectory) -> Iterator[Trajectory]:
        rate_hz = self._settings.rate_hz
        if rate_hz and not self._vehicle.imu:
            self._warn(_NO_RATE)
        return self._coupling.rows(rate_hz) if self._coupling else iter([alone])
