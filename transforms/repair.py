"""Repair: each vehicle's slips are found in whole cycles, or declined."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import apache_beam as beam

from slipmend.navigation.slips.repairer import Repairer
from slipmend.schemas.elements import Remarks, VehicleLeg
from slipmend.schemas.parcel import pack
from slipmend.schemas.screening import Screened
from slipmend.transforms.context import Context
from slipmend.transforms.counters import progress
from slipmend.transforms.in_order import Sequencer, keep_stage
from slipmend.transforms.keys import key_by
from slipmend.transforms.remarks import Notebook


class Repair(beam.PTransform):
    """Joined `VehicleLeg`s in; the same out, with their slips and repaired phases."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self.context = context

    def expand(self, legs: Any) -> Any:
        stage = keep_stage("repair", partial(VehicleRepair, self.context), self.context.live)
        return legs | "ByVehicle" >> key_by(lambda leg: leg.run_key) | "Solve" >> beam.ParDo(stage)


class VehicleRepair(Sequencer):
    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self._repairer, self._notebook = Repairer(context.settings), Notebook()

    def take(self, legs: Sequence[VehicleLeg]) -> Iterator[VehicleLeg]:
        for leg in self.in_order(legs):
            self._notebook.add(sum((Remarks(fault=loan.fault) for loan in leg.loans), leg.remarks))
            if leg.vehicle.has_observations and not self._notebook.fault:
                with self._notebook.catching():
                    leg = self._repair(leg)
            loans = leg.loans if self._context.needs_trajectory else ()
            yield replace(leg, screened=None, loans=loans, remarks=self._notebook.tear_off())

    def _repair(self, leg: VehicleLeg) -> VehicleLeg:
        screened = leg.screened.open() if leg.screened else Screened.empty()
        references, sky = leg.reference_rows(), self._context.products.sky()
        slips, repaired = self._repairer.step(
            screened, leg.inertial, references, sky, leg.until_ns, self._notebook.warn
        )
        progress(leg.vehicle.id, "repaired", leg.until_ns)
        return replace(leg, slips=slips, repaired=pack(repaired), repaired_until_ns=self._repairer.done_ns)
