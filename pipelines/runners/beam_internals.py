"""Everything that uses Beam's private names. Beam has no public way to do these, and its version is pinned."""

import functools
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from inspect import ismethod
from itertools import chain
from types import SimpleNamespace
from typing import Any
from weakref import WeakKeyDictionary

from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.portability.fn_api_runner import worker_handlers
from apache_beam.runners.worker import statesampler
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import userstate
from apache_beam.transforms.core import CallableWrapperDoFn
from apache_beam.utils import interactive_utils

_LOCK = threading.Lock()
_PATCHES = ExitStack()
_users = 0


def add_beam_options(parser: Any) -> list[str]:
    """Returns all of the parser's flags. Beam's own parser accepts abbreviations, ignores the unknown, and exits."""
    for group in PipelineOptions.__subclasses__():
        group._add_argparse_args(parser)
    return list(parser._option_string_actions)


def lazy_test_stream(events: Iterable[Any]) -> TestStream:
    """A `TestStream` that takes its events one at a time. Its constructor would read them all into a list."""
    stream = TestStream(output_tags=[None])
    stream._events = _LazyEvents(events)
    return stream


class _LazyEvents:
    """Stands for the list to which Beam adds its own first and last events."""

    def __init__(self, events: Iterable[Any]) -> None:
        self._events = events

    def __iter__(self) -> Iterator[Any]:
        return iter(self._events)

    def __add__(self, later: Iterable[Any]) -> "_LazyEvents":
        return _LazyEvents(chain(self, later))

    def __radd__(self, earlier: Iterable[Any]) -> "_LazyEvents":
        return _LazyEvents(chain(earlier, self))


@contextmanager
def lean_runner() -> Iterator[None]:
    """Removes costs of building and running a graph that no option turns off. The last to leave restores Beam."""
    global _users
    with _LOCK:
        if not _users:
            for owner, name, value in _patches():
                _PATCHES.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _PATCHES.close()


def _patches() -> list[tuple[Any, str, Any]]:
    find_specs, known = userstate.get_dofn_specs, dict[int, tuple[Any, Any]]()

    def cached_specs(dofn: Any) -> Any:
        if type(dofn) is CallableWrapperDoFn and not ismethod(dofn.process):  # Only methods can declare state.
            return set(), set()
        # Each of slipmend's stateful DoFns is a class of its own. Holding a DoFn keeps its id from being used again.
        key = id(type(dofn) if type(dofn).__module__.startswith("slipmend.") else dofn)
        if key not in known:
            known[key] = dofn, find_specs(dofn)
        return known[key][1]

    view_as, views = PipelineOptions.view_as, WeakKeyDictionary[PipelineOptions, dict[type, Any]]()

    def cached_view(options: PipelineOptions, kind: type) -> Any:
        """A view holds no values of its own."""
        own = views.setdefault(options, {})
        if kind not in own or own[kind]._all_options is not options._all_options:
            own[kind] = view_as(options, kind)
        return own[kind]

    is_in_ipython = interactive_utils.is_in_ipython
    return [
        # Each check of a type builds a parser of the command line.
        (PipelineOptions, "view_as", cached_view),
        # Each step of the graph imports IPython, if it is installed, to ask whether it is in a notebook.
        (interactive_utils, "is_in_ipython", lambda: "IPython" in sys.modules and is_in_ipython()),
        # The state is in memory anyway, and the cache walks every module to weigh each entry.
        (worker_handlers, "STATE_CACHE_SIZE_MB", 0),
        # Each bundle's end waits for the sampling thread to wake.
        (statesampler, "StateSampler", functools.partial(statesampler.StateSampler, sampling_period_ms=5)),
        # Every method of a DoFn is inspected again for each bundle.
        (userstate, "get_dofn_specs", cached_specs),
        (transform_evaluator, "get_dofn_specs", cached_specs),
        # And each DoFn is pickled and unpickled for each bundle, as a test.
        (transform_evaluator, "pickler", SimpleNamespace(roundtrip=lambda dofn: dofn)),
    ]
