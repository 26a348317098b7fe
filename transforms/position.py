"""Position: each vehicle's trajectory, from its repaired phases or from its `positions` file."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np

from slipmend.formats.report.traces import traces_of
from slipmend.navigation.gnss.positioning.positioner import Positioner
from slipmend.navigation.inertial.blender import external_track
from slipmend.schemas.elements import Drive, Remarks, VehicleLeg
from slipmend.schemas.inertial import Inertial
from slipmend.schemas.phases import Repaired
from slipmend.schemas.positions import Trajectory
from slipmend.schemas.slips import Slips
from slipmend.schemas.time import iso
from slipmend.schemas.traces import Traces
from slipmend.transforms.context import Context
from slipmend.transforms.counters import progress
from slipmend.transforms.in_order import Sequencer, keep_stage
from slipmend.transforms.keys import key_by
from slipmend.transforms.remarks import Notebook


class Position(beam.PTransform):
    """Repaired `VehicleLeg`s in, `Drive`s out: smoothed and whole in batch, forward and leg by leg with live data."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context

    def expand(self, legs: Any) -> Any:
        stage = keep_stage("position", partial(VehiclePosition, self.context), self.context.live)
        return legs | "ByVehicle" >> key_by(lambda leg: leg.run_key) | "Solve" >> beam.ParDo(stage)


class VehiclePosition(Sequencer):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self._positioner: Positioner | None = None
        self._notebook = Notebook()
        self._pieces: list[tuple[Any, Slips, Inertial, Trajectory, Traces]] = []

    def take(self, legs: Sequence[VehicleLeg]) -> Iterator[Drive]:
        for leg in self.in_order(legs):
            self._notebook.add(leg.remarks)
            repaired, track = leg.repaired.open() if leg.repaired else Repaired.empty(), Trajectory.empty()
            if self._context.needs_trajectory and not self._notebook.fault:
                with self._notebook.catching():
                    track = external_track(leg.positions) if leg.vehicle.has_positions else self._solve(leg, repaired)
            epochs = repaired.fixes if leg.vehicle.has_observations else leg.positions
            traces = traces_of(repaired, leg.slips) if self._context.needs_views else Traces.empty()
            self._pieces.append((epochs.time_ns.copy(), leg.slips, leg.inertial, track, traces))
            if leg.is_last or self._context.live:
                yield self._drive(leg)

    def _solve(self, leg: VehicleLeg, repaired: Repaired) -> Trajectory:
        if self._positioner is None:
            if leg.is_last and not leg.number:
                return Trajectory.empty()
            sites = {loan.station: loan.site for loan in leg.loans if loan.site}
            self._positioner = Positioner(self._context.settings, leg.vehicle.id, sites, smooth=not self._context.live)
        references, sky = leg.reference_rows(), self._context.products.sky()
        progress(leg.vehicle.id, "positioned", leg.until_ns)
        return self._positioner.step(repaired, references, sky, leg.repaired_until_ns, self._notebook.warn)

    def _drive(self, leg: VehicleLeg) -> Drive:
        (epochs_ns, slips, inertial, tracks, traces), self._pieces = zip(*self._pieces, strict=True), []
        run = iso(max(leg.run_ns, 0), "ms").replace(":", "")
        if not self._context.live and not sum(map(len, epochs_ns)):
            self._notebook.add(Remarks(fault="its files hold no GNSS epoch. Check them with `slipmend inspect`."))
        return Drive(
            vehicle=leg.vehicle,
            part=f".{run}.{leg.number:07d}" if self._context.live else "",
            epochs_ns=np.concatenate(epochs_ns),
            slips=Slips.concat(slips),
            inertial=Inertial.concat(inertial),
            trajectory=Trajectory.concat(tracks),
            traces=Traces.concat(traces),
            imu_time_offset_s=leg.imu_time_offset_s,
            sources=leg.sources,
            imu_pieces=leg.imu_pieces,
            remarks=self._notebook.tear_off(),
        )
