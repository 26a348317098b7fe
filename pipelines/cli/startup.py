"""Imports Beam and numba with less start-up time, and says when numba compiles."""

import functools
import gc
import importlib
import logging
import sys
from typing import Any

# Beam and numba load each of these if it is installed, for features that slipmend does not use.
_CONNECTORS = (
    *(f"apache_beam.{name}" for name in ("io.gcp", "io.aws", "io.azure")),
    *("google.cloud", "google.cloud.dataflow", "apitools", "boto3", "bson", "pymongo", "hdfs"),
    *("pandas", "pyarrow.parquet", "scipy", "IPython"),
)
# At the default of 700, Python searches a large heap for cycles that array code does not make.
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def load_beam(*, bare: bool) -> None:
    """Imports Beam. `bare` leaves out its cloud connectors, which the local runners and Dask do not need."""
    hidden = [name for name in _CONNECTORS if name not in sys.modules] if bare else []
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()  # Imports make many objects and no garbage.
    try:
        importlib.import_module("apache_beam")
        importlib.import_module("numba")
    finally:
        gc.freeze()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        gc.enable()
        for name in hidden:
            del sys.modules[name]


@functools.cache
def announce_compilation() -> None:
    """numba raises this event only for code that its cache lacks."""
    from numba.core import event

    class Notice(event.Listener):
        is_given = False

        def on_start(self, _: Any) -> None:
            if not self.is_given:
                self.is_given = True
                message = "Compiling numerical code for this machine. It can take half a minute, and is done once."
                logging.getLogger("slipmend.progress").info(message)

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:compile", Notice())
