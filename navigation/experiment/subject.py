"""One vehicle's data, packed so that it can be run again and again, and one pass of it through the filters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from slipmend.navigation.gnss.sky import Sky
from slipmend.navigation.inertial.navigator import Navigator
from slipmend.navigation.slips.repairer import Repairer
from slipmend.navigation.slips.screener import Screener
from slipmend.schemas.elements import Records
from slipmend.schemas.faults import InputError, Warn
from slipmend.schemas.inertial import Inertial
from slipmend.schemas.job import Vehicle
from slipmend.schemas.parcel import Parcel
from slipmend.schemas.phases import REFERENCE_REACH_NS, Repaired
from slipmend.schemas.positions import Site
from slipmend.schemas.screening import Screened
from slipmend.schemas.settings import Settings
from slipmend.schemas.slips import Slips


@dataclass(frozen=True)
class Station:
    site: Site
    pieces: tuple[tuple[int, Parcel[Repaired]], ...]  # in order, each with its first epoch


@dataclass(frozen=True)
class Subject:
    vehicle: Vehicle
    settings: Settings
    pieces: tuple[tuple[Parcel[Records], int], ...]  # in order, each with the time up to which it is whole
    stations: dict[str, Station]  # nearest first
    imu_file: str  # for the INS's errors to name


@dataclass(frozen=True, eq=False)
class Step:
    """What the filters made of one piece."""

    records: Records
    screened: Screened
    inertial: Inertial
    references: dict[str, Repaired]
    slips: dict[str, Slips]  # by method
    repaired: Repaired  # by the last method
    repaired_until_ns: int


def steps(
    subject: Subject, alter: Callable[[Records], Records], methods: Sequence[str], sky: Sky, warn: Warn
) -> Iterator[Step]:
    """The stages of the main job, up to Repair. All methods get the same screening and the same INS."""
    vehicle, settings = subject.vehicle, subject.settings
    screener = Screener(settings) if vehicle.has_observations else None
    navigator = Navigator(vehicle.imu) if vehicle.imu else None
    repairers = {method: Repairer(replace(settings, method=method)) for method in methods}  # type: ignore[arg-type]
    unlent = {name: list(station.pieces) for name, station in subject.stations.items()}
    for parcel, until_ns in subject.pieces:
        records, screened, inertial = alter(parcel.open()), Screened.empty(), Inertial.empty()
        references = {name: _lend(pieces, until_ns + REFERENCE_REACH_NS) for name, pieces in unlent.items()}
        if screener:
            screened = screener.step(records.observations, sky, until_ns, warn)
            until_ns = screener.done_ns
        if navigator:
            try:
                inertial = navigator.step(records.imu, screened.fixes, records.positions, until_ns, warn)
            except InputError as error:
                raise InputError(f"{subject.imu_file}: {error}") from error
            until_ns = navigator.done_ns
        slips, repaired, done_ns = {}, Repaired.empty(), until_ns
        for method, repairer in repairers.items():
            slips[method], repaired = repairer.step(screened, inertial, references, sky, until_ns, warn)
            done_ns = repairer.done_ns
        yield Step(records, screened, inertial, references, slips, repaired, done_ns)


def _lend(pieces: list[tuple[int, Parcel[Repaired]]], until_ns: int) -> Repaired:
    """Takes those that begin before `until_ns` off the list."""
    due = [parcel.open() for first_ns, parcel in pieces if first_ns < until_ns]
    del pieces[: len(due)]
    return Repaired.concat(due)
