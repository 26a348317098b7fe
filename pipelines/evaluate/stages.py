"""The experiment's pipeline. Stations are mended once; each vehicle is run untouched, and then once for each trial."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam

from slipmend.navigation.experiment.baseline import Baseline, baseline_of
from slipmend.navigation.experiment.sensitivity import try_errors
from slipmend.navigation.experiment.subject import Station, Subject
from slipmend.navigation.experiment.trial import RUNS, Tally, fits, try_gaps
from slipmend.pipelines.evaluate.findings import Finding, first_finding
from slipmend.pipelines.evaluate.results import Results
from slipmend.pipelines.plan import Plan
from slipmend.schemas.elements import Remarks, StationLeg, StationSite
from slipmend.schemas.faults import InputError
from slipmend.schemas.job import Reference, Source, Vehicle
from slipmend.schemas.parcel import pack
from slipmend.schemas.phases import REFERENCE_REACH_NS
from slipmend.schemas.positions import Site
from slipmend.schemas.time import END_NS
from slipmend.transforms.backlog import Backlog
from slipmend.transforms.context import Context
from slipmend.transforms.counters import progress
from slipmend.transforms.keys import key_by
from slipmend.transforms.mend import MendStations
from slipmend.transforms.read import Read, read_blocks
from slipmend.transforms.remarks import Notebook

StationParts = Mapping[str, Sequence[StationLeg | StationSite]]


@dataclass(frozen=True)
class Trial:
    subject: Subject
    baseline: Baseline
    gap_s: float


def build(plan: Plan, results: Results, is_distributed: bool, pipeline: beam.Pipeline) -> None:
    context, fleet = plan.context, defaultdict(list)
    for source in (source for source in plan.sources if isinstance(source.owner, Vehicle)):
        fleet[source.owner.id].append(source)
    station_files = [source for source in plan.sources if isinstance(source.owner, Reference)]
    blocks = pipeline | "StationFiles" >> beam.Create(station_files, reshuffle=is_distributed) | Read(context.settings)
    stations = blocks | MendStations(context, plan.references)
    by_station = beam.pvalue.AsMultiMap(stations | "ByStation" >> key_by(lambda part: part.station.id))
    vehicles = pipeline | "Vehicles" >> beam.Create(list(fleet.values()), reshuffle=is_distributed)
    untouched = vehicles | "Untouched" >> beam.FlatMap(prepare, by_station, results.gaps_s, context).with_outputs(
        "trials", main="findings"
    )
    # On one machine the trials follow their vehicle at once, so that only one vehicle is in memory.
    trials = untouched.trials | beam.Reshuffle() if is_distributed else untouched.trials
    findings = (
        untouched.findings,
        trials | "Damaged" >> beam.Map(run_trial, context),
        stations | "OfStations" >> beam.Map(_station_finding),
    )
    findings | beam.Flatten() | beam.combiners.ToList() | "Finish" >> beam.Map(results.finish)


def prepare(
    sources: Sequence[Source], stations: StationParts, gaps_s: Sequence[float], context: Context
) -> Iterator[Any]:
    """One vehicle's own finding, and its trials."""
    name, notebook = sources[0].owner.id, Notebook()
    with notebook.catching():
        subject = _subject(sources, stations, context, notebook)
        baseline = baseline_of(subject, context.products.sky(), notebook.warn)
        finding = first_finding(subject, baseline, gaps_s, notebook.tear_off())
    if notebook.fault:
        yield Finding("vehicles", name, notebook.tear_off())
        return
    yield finding
    for gap_s in (gap_s for gap_s in gaps_s if fits(baseline.course, gap_s)):
        yield beam.pvalue.TaggedOutput("trials", Trial(subject, baseline, gap_s))


def run_trial(trial: Trial, context: Context) -> Finding:
    """The damaged data's warnings are dropped: they speak of the damage, not of the user's files."""
    name, notebook, tally = trial.subject.vehicle.id, Notebook(), Tally()
    with notebook.catching(f"with gaps of {trial.gap_s:g} s"):
        for run in range(RUNS):
            tally.add(try_gaps(trial.subject, trial.baseline, trial.gap_s, run, context.products.sky()))
        tally.add(try_errors(trial.subject, trial.baseline, trial.gap_s))
    progress(name, f"tried gaps of {trial.gap_s:g} s", int(trial.baseline.course.epochs_ns[-1]))
    return Finding("vehicles", name, notebook.tear_off(), tally)


def _subject(sources: Sequence[Source], stations: StationParts, context: Context, notebook: Notebook) -> Subject:
    vehicle, settings = sources[0].owner, context.settings
    assert isinstance(vehicle, Vehicle)
    blocks = [block for source in sorted(sources, key=lambda s: s.url) for block in read_blocks(source, settings)]
    notebook.add(sum((block.remarks for block in blocks), Remarks()))
    if notebook.fault:
        raise InputError(notebook.fault)
    backlog = Backlog()
    pieces = tuple((pack(rows), until_ns) for rows, until_ns in backlog.release(blocks, END_NS, settings.block_ns))
    span_ns = min((block.first_ns for block in blocks if block.records), default=END_NS), backlog.newest_ns
    references = {name: _station(stations[name], span_ns) for name in vehicle.references}
    imu_file = min((source.url for source in sources if source.kind == "imu"), default="")
    return Subject(vehicle, settings, pieces, references, imu_file)


def _station(parts: Sequence[StationLeg | StationSite], span_ns: tuple[int, int]) -> Station:
    parts = list(parts)
    if fault := sum((part.remarks for part in parts), Remarks()).fault:
        raise InputError(fault)
    legs = sorted((part for part in parts if isinstance(part, StationLeg)), key=lambda leg: leg.number)
    marker_e_m = legs[0].station.marker_e_m
    site = Site(marker_e_m) if marker_e_m else next(part.site for part in parts if isinstance(part, StationSite))
    assert site
    first_ns, last_ns = span_ns[0] - REFERENCE_REACH_NS, span_ns[1] + REFERENCE_REACH_NS
    near = [leg for leg in legs if len(leg.epochs_ns) and leg.epochs_ns[0] <= last_ns and leg.epochs_ns[-1] >= first_ns]
    return Station(site, tuple((int(leg.epochs_ns[0]), leg.repaired) for leg in near))


def _station_finding(part: StationLeg | StationSite) -> Finding:
    return Finding("stations", part.station.id, part.remarks)
