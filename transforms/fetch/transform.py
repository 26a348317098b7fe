"""The Beam step that carries out tasks."""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import apache_beam as beam
from apache_beam.metrics import Metrics
from tqdm import tqdm

from slipmend.transforms.fetch.client import Client
from slipmend.transforms.fetch.collector import Collector
from slipmend.transforms.fetch.tasks import Manners, Outcome, Task

# A lane's number, and a task with its place in the run.
Placed = tuple[int, tuple[int, Task]]


class Fetch(beam.PTransform):
    """(place, task) in, outcomes out.

    Tasks are dealt into lanes, and a lane's threads make one request at a time each. So however many workers a runner
    starts, at most `connections` requests are open. In one process, which runs lanes in turn, use one lane.
    """

    def __init__(self, store: str, manners: Manners, lanes: int = 1) -> None:
        super().__init__()
        self._store, self._manners, self._lanes = store, manners, lanes

    def expand(self, tasks: beam.PCollection) -> beam.PCollection:
        threads = max(1, self._manners.connections // self._lanes)
        return (
            tasks
            | "Deal" >> beam.Map(_deal, self._lanes)
            | "Lanes" >> beam.GroupByKey()
            | "Collect" >> beam.ParDo(_Collect(self._store, self._manners, threads))
        )


def _deal(placed: tuple[int, Task], lanes: int) -> Placed:
    return placed[0] % lanes, placed


class _Collect(beam.DoFn):
    def __init__(self, store: str, manners: Manners, threads: int) -> None:
        self._store, self._manners, self._threads = store, manners, threads

    def process(self, lane: tuple[int, Iterable[tuple[int, Task]]]) -> Iterator[Outcome]:
        tasks = [task for _, task in sorted(lane[1], key=lambda placed: placed[0])]
        client, pool = Client(self._manners), ThreadPoolExecutor(self._threads)
        try:
            with tqdm(total=len(tasks), desc="ingest", unit="task", disable=None, leave=False) as bar:
                for outcomes in pool.map(lambda task: self._carry_out(task, client, bar), tasks):
                    for outcome in outcomes:
                        Metrics.counter("slipmend", f"files_{outcome.status}").inc()
                        yield outcome
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
            client.close()

    def _carry_out(self, task: Task, client: Client, bar: tqdm) -> list[Outcome]:
        outcomes = []
        for outcome in Collector(task, self._store, client, self._manners).outcomes():
            outcomes.append(outcome)
            if outcome.status in ("new", "replaced"):
                tqdm.write(f"fetched {outcome.what}", file=sys.stderr)
        bar.update()
        return outcomes
