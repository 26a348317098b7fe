"""The elements of the pipeline's collections, in the order in which they appear."""

from dataclasses import dataclass, field

from slipmend.schemas.faults import Notice
from slipmend.schemas.imu import Imu
from slipmend.schemas.inertial import Inertial
from slipmend.schemas.job import Reference, Source, Vehicle
from slipmend.schemas.observations import Observations
from slipmend.schemas.parcel import Parcel
from slipmend.schemas.phases import Repaired
from slipmend.schemas.positions import Positions, Site, Trajectory
from slipmend.schemas.screening import Screened
from slipmend.schemas.slips import Slips
from slipmend.schemas.table import Array, Table, Tables
from slipmend.schemas.time import END_NS, START_NS
from slipmend.schemas.traces import Traces


@dataclass(frozen=True, eq=False)
class Records(Tables):
    observations: Observations = field(default_factory=Observations.empty)
    imu: Imu = field(default_factory=Imu.empty)
    positions: Positions = field(default_factory=Positions.empty)

    def timelines(self) -> list[Table]:
        """The tables that have rows, at one row an epoch or sample."""
        return [table for table in (self.observations.epochs, self.imu, self.positions) if len(table)]


@dataclass(frozen=True)
class Remarks:
    """All that is said about a vehicle's or a station's data. It travels with the data, to the summary."""

    notices: frozenset[Notice] = frozenset()
    fault: str | None = None
    late_records: int = 0

    @classmethod
    def of(cls, notice: Notice, late_records: int = 0) -> "Remarks":
        return cls(frozenset([notice]), late_records=late_records)

    def __add__(self, other: "Remarks") -> "Remarks":
        return Remarks(self.notices | other.notices, self.fault or other.fault, self.late_records + other.late_records)


@dataclass(frozen=True)
class Block:
    """One file's records over a short span. A block with no records carries only remarks."""

    source: Source
    first_ns: int
    records: Parcel[Records] | None = None
    remarks: Remarks = Remarks()
    # Where the watermark is about to be, if the source knows. It is a whole number of windows.
    watermark_ns: int = START_NS


@dataclass(frozen=True, kw_only=True)
class Leg:
    """One window of one receiver's run. Legs are numbered from 0, so a stage knows when it has them all."""

    number: int
    until_ns: int  # the run's rows before this time are all in this leg or earlier ones
    remarks: Remarks = Remarks()

    @property
    def is_last(self) -> bool:
        return self.until_ns == END_NS


@dataclass(frozen=True, kw_only=True)
class StationLeg(Leg):
    station: Reference
    epochs_ns: Array
    repaired: Parcel[Repaired]
    slips: Slips


@dataclass(frozen=True)
class StationSite:
    station: Reference
    site: Site | None  # None: the survey failed, as the remarks say
    remarks: Remarks = Remarks()


@dataclass(frozen=True)
class Loan:
    """What a station lends to one leg of one vehicle: the rows that it has not lent to an earlier one."""

    station: str
    site: Site | None
    repaired: tuple[Parcel[Repaired], ...]
    fault: str | None


@dataclass(frozen=True, kw_only=True)
class VehicleLeg(Leg):
    """Navigate makes it, Join adds `loans`, and Repair turns `screened` into `slips` and `repaired`."""

    vehicle: Vehicle
    run_ns: int  # when the run began: live data starts a new run after a long silence
    start_ns: int
    observed_until_ns: int  # the end of the last earlier leg that had observations
    inertial: Inertial
    positions: Positions
    screened: Parcel[Screened] | None
    imu_time_offset_s: float | None = None
    sources: tuple[Source, ...] = ()  # in the last leg: the run's observation files
    imu_pieces: int = 0  # how many have gone ahead to Blend
    loans: tuple[Loan, ...] = ()
    slips: Slips = field(default_factory=Slips.empty)
    repaired: Parcel[Repaired] | None = None
    repaired_until_ns: int = START_NS

    @property
    def run_key(self) -> str:
        return f"{self.vehicle.id}/{self.run_ns}"

    def reference_rows(self) -> dict[str, Repaired]:
        lent = {loan.station: [parcel.open() for parcel in loan.repaired] for loan in self.loans}
        return {station: Repaired.concat(lent.get(station, [])) for station in self.vehicle.references}


@dataclass(frozen=True, kw_only=True)
class Drive:
    """A vehicle's results: all of them in batch, and one leg's with live data."""

    vehicle: Vehicle
    part: str  # tells a live leg from the vehicle's others; empty in batch
    epochs_ns: Array  # the GNSS epochs' tags
    slips: Slips
    inertial: Inertial
    trajectory: Trajectory
    traces: Traces  # empty unless there is to be a report
    imu_time_offset_s: float | None
    sources: tuple[Source, ...]
    imu_pieces: int
    remarks: Remarks
