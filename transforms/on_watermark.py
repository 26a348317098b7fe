"""The stateful DoFn that keeps one receiver's filters, and advances them on an event-time timer."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.coders import PickleCoder, VarIntCoder
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer

from slipmend.schemas.time import END_NS
from slipmend.transforms.event_time import event_time


class Run(Protocol):
    """What is kept in state. It must pickle."""

    def advance(self, items: Sequence[Any], until_ns: int) -> Iterator[Any]:
        """Takes the items that begin before `until_ns`. All such have come, or will count as late."""

    def next_due_ns(self) -> int | None:
        """When to be advanced even if nothing comes; None for never."""

    @property
    def is_over(self) -> bool: ...


class AdvanceOnWatermark(beam.DoFn):
    """Takes (key, item) in any order. Items have a `Block`'s two times; `start` makes a run from its first items."""

    INBOX = BagStateSpec("inbox", PickleCoder())
    RUN = ReadModifyWriteStateSpec("run", PickleCoder())
    DUE = ReadModifyWriteStateSpec("due", VarIntCoder())
    TIMER = TimerSpec("advance", beam.TimeDomain.WATERMARK)

    def __init__(self, start: Callable[[Sequence[Any]], Run], window_ns: int, live: bool) -> None:
        super().__init__()
        self._start, self._window_ns, self._live = start, window_ns, live

    def process(
        self,
        element: tuple[str, Any],
        inbox: Any = beam.DoFn.StateParam(INBOX),
        due: Any = beam.DoFn.StateParam(DUE),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        inbox.add(element[1])
        due_ns, set_ns = self._due_ns(element[1]), due.read()
        if set_ns is None or due_ns < set_ns:
            due.write(due_ns)
            timer.set(event_time(due_ns))

    @on_timer(TIMER)
    def advance(
        self,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        kept: Any = beam.DoFn.StateParam(RUN),
        due: Any = beam.DoFn.StateParam(DUE),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> Iterator[Any]:
        until_ns, items, run = due.read(), list(inbox.read()), kept.read()
        ready = [item for item in items if item.first_ns < until_ns]
        waiting = [item for item in items if item.first_ns >= until_ns]
        inbox.clear()
        for item in waiting:
            inbox.add(item)
        wanted_ns = [self._due_ns(item) for item in waiting]
        if run is not None or ready:
            run = run or self._start(ready)
            yield from run.advance(ready, until_ns)
            if run.is_over:
                kept.clear()
            else:
                kept.write(run)
                wanted_ns += filter(None, [run.next_due_ns()])
        if wanted_ns:
            due.write(min(wanted_ns))
            timer.set(event_time(min(wanted_ns)))
        else:
            due.clear()

    def _due_ns(self, item: Any) -> int:
        """In batch the watermark jumps to the end, so one firing takes everything."""
        if not self._live:
            return END_NS
        time_ns = max(item.first_ns + self._window_ns, item.watermark_ns)
        return max(time_ns // self._window_ns, 1) * self._window_ns
