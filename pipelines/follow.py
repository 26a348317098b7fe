"""The main job, on live data."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import StandardOptions

from slipmend.formats import storage
from slipmend.formats.output_folder import SUMMARY, OutputFolder
from slipmend.pipelines import runner
from slipmend.pipelines.job import Job
from slipmend.pipelines.listing import JobListing
from slipmend.pipelines.local_stream import LocalStream
from slipmend.pipelines.mailbox import mailbox
from slipmend.schemas.elements import Remarks
from slipmend.schemas.faults import InputError
from slipmend.schemas.job import Reference
from slipmend.schemas.outcome import Outcome
from slipmend.transforms.context import Context
from slipmend.transforms.mend import Mend
from slipmend.transforms.products import ProductFiles
from slipmend.transforms.summarise import Summary
from slipmend.transforms.watch import Watch
from slipmend.transforms.watcher import Watcher
from slipmend.transforms.write import WriteStations, WriteVehicles

_LOG = logging.getLogger("slipmend")
_SILENT: dict[str, Any] = {"references": [], "imu_time_offset_s": None}


def build(source: Any, summary: Summary, references: tuple[Reference, ...], pipeline: beam.Pipeline) -> Any:
    context, folder = summary.context, summary.folder
    drives, stations = pipeline | "Watch" >> source | Mend(context, references)
    outcomes = drives | WriteVehicles(context, folder), stations | WriteStations(context, folder)
    return outcomes | beam.Flatten() | beam.Map(_announce)


def follow_job(job: Job, out: str, options: Any, stop: threading.Event | None = None) -> dict[str, Any] | None:
    """On this machine, runs until interrupted or until `stop` is set, then finishes all and returns the summary."""
    references, context = _references(job), Context(job.settings, _products(job), live=True)
    summary = Summary(job.url, context, OutputFolder(storage.absolute(out)), context.products.load()[1])
    watcher = Watcher(JobListing(job, context.products, references), context)
    options.view_as(StandardOptions).streaming = True
    if not runner.is_dry_run(options):
        runner.check(options)
        patterns = [files for entry in job.present_vehicles() for files in entry.files.values()]
        summary.folder.begin(url for files in patterns for url in files.present())
    if not runner.is_in_process(options):
        runner.execute(partial(build, Watch(watcher), summary, references), options)
        return None
    totals: dict[tuple[str, str], Outcome] = {}
    stop = stop or threading.Event()
    with _stopping_on_signals(stop), mailbox(partial(_add, totals, threading.Lock())) as deliver:
        _LOG.info("Following %s. Interrupt (Ctrl-C) to finish and write the summary.", job.url)
        source = LocalStream(watcher, stop)
        runner.execute(lambda pipeline: build(source, summary, references, pipeline) | beam.Map(deliver), options)
    if source.error:
        raise source.error
    for entry in job.present_vehicles():
        totals.setdefault(("vehicles", entry.id), Outcome("vehicles", entry.id, Remarks(), details=_SILENT))
    summary.finish(list(totals.values()))
    return summary.folder.read_json(SUMMARY)


def _references(job: Job) -> tuple[Reference, ...]:
    if job.store and not (job.orbits and all(entry.observations for entry in job.references)):
        cure = "Give `orbits` and each reference's `observations` as patterns, which may point into the store."
        raise InputError(f"{job.url}: --follow watches patterns, and looks nothing up in `store`. {cure}")
    for entry in (entry for entry in job.references if not entry.marker_e_m):
        cure = "Survey it in a run without --follow, and copy the result from stations/."
        raise InputError(f"{job.url}: with --follow, reference {entry.id} needs `position_ecef_m`. {cure}")
    return tuple(Reference(entry.id, entry.marker_e_m) for entry in job.references)


def _products(job: Job) -> ProductFiles:
    watched = tuple((pattern, job.orbits.folder) for pattern in job.orbits.patterns)
    return ProductFiles((), tuple(job.antennas.required()), tuple(job.ocean_loading.required()), watched)


def _announce(outcome: Outcome) -> Outcome:
    if outcome.remarks.fault:
        _LOG.error("error: %s failed: %s", outcome.id, outcome.remarks.fault)
    if outcome.remarks.late_records:
        _LOG.warning("warning: %s: %d late records were left out.", outcome.id, outcome.remarks.late_records)
    for notice in sorted(outcome.remarks.notices):
        _LOG.warning("warning: %s: %s %s", outcome.id, notice.message, notice.cure)
    return outcome


def _add(totals: dict[tuple[str, str], Outcome], lock: threading.Lock, outcome: Outcome) -> None:
    with lock:
        key = outcome.kind, outcome.id
        totals[key] = totals[key] + outcome if key in totals else outcome


@contextmanager
def _stopping_on_signals(stop: threading.Event) -> Iterator[None]:
    """The first signal asks for an orderly end; a second one has its usual effect."""
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    usual = {number: signal.getsignal(number) for number in numbers}

    def restore() -> None:
        for number, handler in usual.items():
            signal.signal(number, handler)

    def ask(*_: Any) -> None:
        stop.set()
        restore()

    for number in numbers:
        signal.signal(number, ask)
    try:
        yield
    finally:
        stop.set()
        restore()
