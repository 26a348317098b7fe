"""Navigate: each vehicle's phases are screened, and its 18-state filter gives Δx and DP."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import apache_beam as beam
import numpy as np

from slipmend.navigation.inertial.navigator import Navigator
from slipmend.navigation.slips.screener import Screener
from slipmend.schemas.elements import Block, Records, VehicleLeg
from slipmend.schemas.inertial import Inertial
from slipmend.schemas.job import Source, Vehicle
from slipmend.schemas.parcel import pack
from slipmend.schemas.positions import Positions
from slipmend.schemas.screening import Screened
from slipmend.schemas.time import END_NS, SECOND_NS, START_NS
from slipmend.transforms.backlog import Backlog
from slipmend.transforms.context import Context
from slipmend.transforms.counters import progress
from slipmend.transforms.coverage import Coverage
from slipmend.transforms.gather import part
from slipmend.transforms.keys import key_by
from slipmend.transforms.on_watermark import advance_on_watermark
from slipmend.transforms.remarks import Notebook, naming


class Navigate(beam.PTransform):
    """Vehicles' `Block`s in. Out come their `VehicleLeg`s, and their IMU samples in order, for Blend."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context

    def expand(self, blocks: Any) -> Any:
        advance = advance_on_watermark("navigate", partial(VehicleRun, self.context), self.context)
        keyed = blocks | "ByVehicle" >> key_by(lambda block: block.source.owner.id)
        outputs = keyed | "Advance" >> beam.ParDo(advance).with_outputs("imu", main="legs")
        return outputs.legs, outputs.imu


class VehicleRun:
    """One vehicle's filters, and the rows that wait for their window to be whole."""

    def __init__(self, context: Context, blocks: Sequence[Block]) -> None:
        vehicle = blocks[0].source.owner
        assert isinstance(vehicle, Vehicle)
        self._context, self._vehicle = context, vehicle
        self._run_ns = (
            min(block.first_ns for block in [b for b in blocks if b.records] or blocks) if context.live else 0
        )
        self._backlog, self._notebook = Backlog(), Notebook()
        self._screener = Screener(context.settings) if vehicle.has_observations else None
        self._navigator = Navigator(vehicle.imu) if vehicle.imu else None
        self._screened, self._inertial, self._positions = Screened.empty(), Inertial.empty(), Positions.empty()
        self._sources: dict[str, Source] = {}
        self._imu_url, self._observed_until_ns = "", START_NS
        self._coverage = Coverage()
        self._legs = self._imu_pieces = 0
        self.is_over = False

    def advance(self, blocks: Sequence[Block], until_ns: int) -> Iterator[Any]:
        for block in sorted(blocks, key=lambda block: block.source.url):
            self._notebook.add(block.remarks)
            if block.source.kind == "imu":
                self._imu_url = self._imu_url or block.source.url
            elif block.source.kind == "observations" and not (self._context.live and self._sources):
                self._sources[block.source.url] = block.source
        if not self._notebook.fault and (self._backlog.newest_ns > 0 or any(block.records for block in blocks)):
            with self._notebook.catching():
                for records, whole_ns in self._backlog.release(blocks, until_ns, self._context.settings.block_ns):
                    yield from self._step(records, whole_ns)
                if self._idle_ns() <= until_ns < END_NS:
                    yield from self._step(Records(), END_NS)
        if self._notebook.fault or until_ns >= self._idle_ns():
            self.is_over = True
            if self._screener and self._sources and not self._notebook.fault:
                self._notebook.add(self._coverage.remarks(self._context, min(self._sources)))
            yield self._leg(END_NS, END_NS)

    def next_due_ns(self) -> int:
        return self._backlog.until_ns + self._context.settings.window_ns

    def _step(self, records: Records, until_ns: int) -> Iterator[Any]:
        screened, warn = Screened.empty(), self._notebook.warn
        if self._screener:
            with naming(min(self._sources, default="")):
                screened = self._screener.step(records.observations, self._context.products.sky(), until_ns, warn)
            until_ns = self._screener.done_ns
        if self._navigator:
            with naming(self._imu_url):
                rows = self._navigator.step(records.imu, screened.fixes, records.positions, until_ns, warn)
            self._inertial = Inertial.concat([self._inertial, rows])
            until_ns = self._navigator.done_ns
        self._coverage.add(screened, records.positions)
        self._screened = Screened.concat([self._screened, screened])
        self._positions = Positions.concat([self._positions, records.positions])
        if len(records.imu) and self._context.needs_trajectory and not self._context.live:
            yield beam.pvalue.TaggedOutput("imu", part(self._vehicle.id, (self._imu_pieces, pack(records.imu))))
            self._imu_pieces += 1
        yield from self._whole_windows(until_ns)
        progress(self._vehicle.id, "navigated", until_ns)

    def _whole_windows(self, done_ns: int) -> Iterator[VehicleLeg]:
        window_ns = self._context.settings.window_ns
        times_ns = np.concatenate([self._screened.fixes.time_ns, self._positions.time_ns])
        for window in np.unique(times_ns // window_ns).tolist():
            if (window + 1) * window_ns <= done_ns:
                yield self._leg(window * window_ns, (window + 1) * window_ns)

    def _leg(self, start_ns: int, end_ns: int) -> VehicleLeg:
        self._notebook.add(self._backlog.take_remarks())
        screened = self._screened.between(start_ns, end_ns)
        leg = VehicleLeg(
            vehicle=self._vehicle,
            run_ns=self._run_ns,
            number=self._legs,
            start_ns=start_ns,
            observed_until_ns=self._observed_until_ns,
            until_ns=end_ns,
            screened=pack(screened) if len(screened.fixes) else None,
            inertial=self._inertial.between(start_ns, end_ns),
            positions=self._positions.between(start_ns, end_ns),
            imu_time_offset_s=self._navigator.time_offset_s if self._navigator else None,
            sources=tuple(self._sources.values()) if end_ns == END_NS and not self._context.live else (),
            imu_pieces=self._imu_pieces,
            remarks=self._notebook.tear_off(),
        )
        self._legs += 1
        if leg.screened:
            self._observed_until_ns = end_ns
        self._screened = self._screened.between(end_ns, END_NS)
        self._inertial = self._inertial.between(end_ns, END_NS)
        self._positions = self._positions.between(end_ns, END_NS)
        return leg

    def _idle_ns(self) -> int:
        """When the run ends, if nothing more comes."""
        if not self._context.live:
            return END_NS
        return self._backlog.newest_ns + round(self._context.settings.idle_s * SECOND_NS)
