"""One vehicle's tables and exports, in the output coordinates. The trajectory is never held whole."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from slipmend.formats import arrow
from slipmend.formats.export import EXPORTS
from slipmend.formats.export.overview import Overview
from slipmend.formats.export.tables import events_csv
from slipmend.navigation.georeferencing.events import at_camera, at_events, event_numbers
from slipmend.navigation.georeferencing.proj import in_output_coordinates
from slipmend.navigation.georeferencing.sensor import at_sensor, from_antenna, to_marker
from slipmend.report.view import report_rows
from slipmend.schemas.coordinates import EventPositions, MappedTrajectory, OutputCoordinates
from slipmend.schemas.errors import DataWarning
from slipmend.schemas.pipeline.elements import ResultPiece, VehicleResult
from slipmend.schemas.records.events import Events
from slipmend.schemas.records.imu import ImuCalibration
from slipmend.schemas.records.inertial import Inertial
from slipmend.schemas.records.phase_samples import PhaseSamples
from slipmend.schemas.records.positions import SOLUTIONS, Trajectory
from slipmend.schemas.records.slips import Slips
from slipmend.schemas.time import iso_span
from slipmend.transforms.common.context import Context
from slipmend.transforms.common.geoid import local_grid


def to_output(track: Trajectory, coordinates: OutputCoordinates) -> MappedTrajectory:
    return in_output_coordinates(track, coordinates, coordinates.geoid and local_grid(coordinates.geoid))


class Deliverables:
    def __init__(self, pieces: Sequence[ResultPiece], context: Context) -> None:
        self._pieces, self._context, self._vehicle = pieces, context, pieces[-1].vehicle
        self._coordinates = context.coordinates
        if self._vehicle.has_positions:  # They are in the output frame already.
            self._coordinates = replace(self._coordinates, to_frame=None, epoch_yr=None)
        self.epochs_ns = np.concatenate([piece.epochs_ns for piece in pieces])
        self.slips = Slips.concat([piece.slips.open() for piece in pieces if piece.slips])
        self._solutions = np.zeros(len(SOLUTIONS), np.int64)  # rows of each type
        self._overview, self._outside_grids = Overview(self._vehicle.id, self._coordinates), 0
        self._report_rows: list[Trajectory] = []
        self._scan()
        self.events = self._event_positions()

    def tables(self) -> dict[str, Iterator[pa.Table]]:
        """Each table in pieces, which are made as they are read."""
        name = self._vehicle.id
        return {
            "slips": iter([arrow.slips_table("slips", name, self.slips)]),
            "inertial": (arrow.inertial_table(name, rows) for rows in self._inertial()),
            "trajectory": (arrow.trajectory_table(name, rows) for rows in self._mapped(self._solved())),
            "events": (arrow.events_table(name, rows) for rows in [self.events] if len(rows)),
        }

    def exports(self) -> dict[str, Iterable[bytes]]:
        """By suffix."""
        files: dict[str, Iterable[bytes]] = {}
        for kind in self._context.settings.exports if self._solutions.any() else ():
            if kind != "sbet" or self._overview.has_attitude:
                for suffix, write in EXPORTS[kind].items():
                    pieces = map(self._at_sensor, self._solved()) if kind == "sbet" else self._solved()
                    files[suffix] = write(self._mapped(pieces), self._overview)
        if len(self.events):
            files["events.csv"] = [events_csv(self.events, self._overview)]
        return files

    def counts(self) -> dict[str, int]:
        positioned = int(np.isfinite(self.events.position_ecef_m[:, 0]).sum())
        solutions = dict(zip(SOLUTIONS, self._solutions.tolist(), strict=True))
        return solutions | {"events": len(self.events), "events_positioned": positioned}

    def for_report(self) -> VehicleResult:
        return VehicleResult(
            vehicle=self._vehicle,
            epochs_ns=self.epochs_ns,
            slips=self.slips,
            inertial=Inertial.concat(list(self._inertial())),
            trajectory=Trajectory.concat(self._report_rows),
            phase_samples=PhaseSamples.concat([one.phase_samples.open() for one in self._pieces if one.phase_samples]),
        )

    def warnings(self) -> Iterator[DataWarning]:
        is_known = np.isfinite(self.events.position_ecef_m[:, 0])
        if not is_known.all():
            spans = f"the marks run from {iso_span(*self.events.time_ns[[0, -1]])}"
            spans += f", and the epochs from {iso_span(*self.epochs_ns[[0, -1]])}" if len(self.epochs_ns) else ""
            message = f"{(~is_known).sum():,} of {len(is_known):,} event marks have no position: {spans}."
            hint = "They lie outside the trajectory or in a long gap, or have no valid time. Each still has its row."
            yield DataWarning("events_without_position", message, hint)
        if self._vehicle.sensor and (count := np.isnan(self.events.attitude_rad[is_known, 0]).sum()):
            message = f"{count:,} event marks have no attitude, so they give the antenna's position, not the sensor's."
            yield DataWarning("sensor_without_attitude", message, "Their sigmas include the offset. Check the IMU.")
        if "sbet" in self._context.settings.exports and self._solutions.any() and not self._overview.has_attitude:
            message = "No SBET was written, since the trajectory has no attitude."
            yield DataWarning("sbet_without_attitude", message, "It needs an IMU, and a manoeuvre to align it.")
        if self._outside_grids:
            message = (
                f"{self._outside_grids:,} positions lie outside the grid of `geoid` or `crs`, and lack its columns."
            )
            yield DataWarning("outside_grid", message, "Use a grid that covers the whole survey.")

    def _scan(self) -> None:
        """One pass for all that must be known before writing."""
        for rows in self._mapped(self._solved()):
            self._overview.add(rows)
            self._solutions += np.bincount(rows.solution, minlength=len(SOLUTIONS))
            no_map = np.isnan(rows.easting_northing_m[:, 0]) & bool(self._coordinates.crs)
            self._outside_grids += (no_map | np.isnan(rows.orthometric_height_m) & bool(self._coordinates.geoid)).sum()
            if self._context.needs_views:
                self._report_rows.append(report_rows(rows, self.epochs_ns))

    def _event_positions(self) -> EventPositions:
        events = Events.concat([piece.events.open() for piece in self._pieces if piece.events])
        if not len(events):
            return EventPositions.empty()
        inertial = Trajectory.concat([piece.event_rows.open() for piece in self._pieces if piece.event_rows])
        rows, span_s = at_events(events, self._solved(), self._at_marker(inertial))
        rows = to_output(self._at_sensor(rows) if self._vehicle.sensor else at_camera(rows, events), self._coordinates)
        marks = {"has_time": events.has_time, "number": event_numbers(events), "name": events.name}
        return EventPositions.of(**vars(rows), **marks, interpolation_span_s=span_s)

    def _solved(self) -> Iterator[Trajectory]:
        for rows in (piece.trajectory.open() for piece in self._pieces if piece.trajectory):
            if len(known := rows.where(np.isfinite(rows.position_ecef_m.sum(1)))):
                yield self._at_marker(known)

    def _inertial(self) -> Iterator[Inertial]:
        return (piece.inertial.open() for piece in self._pieces if piece.inertial)

    def _mapped(self, pieces: Iterable[Trajectory]) -> Iterator[MappedTrajectory]:
        return (to_output(rows, self._coordinates) for rows in pieces)

    def _at_marker(self, rows: Trajectory) -> Trajectory:
        """A `positions` file gives the antenna, and has no header in which the job's height could replace another."""
        height_m = self._vehicle.antenna.height_m
        return to_marker(rows, height_m) if height_m and self._vehicle.has_positions else rows

    def _at_sensor(self, rows: Trajectory) -> Trajectory:
        if not self._vehicle.sensor:
            return from_antenna(rows)
        details, imu = self._pieces[-1].details, self._vehicle.imu
        # Two measured offsets give the antenna-to-sensor vector better than the solution's refined lever arm does.
        calibration = ImuCalibration(None, imu.lever_arm_body_m if imu else None)
        if imu and imu.estimate_lever_arm:
            calibration = ImuCalibration(None, details.get("imu_lever_arm_m"), details.get("imu_lever_arm_sigma_m"))
        return at_sensor(rows, self._vehicle.sensor, calibration)
