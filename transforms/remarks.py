"""Turns what goes wrong with one receiver into remarks, so that it never stops the others."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from slipmend.schemas.elements import Remarks
from slipmend.schemas.faults import InputError, Notice


@contextmanager
def naming(url: str) -> Iterator[None]:
    """The filters know no files, so their errors are given the file's name here."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{url}: {error}" if url else str(error)) from error


class Notebook:
    def __init__(self) -> None:
        self._remarks = Remarks()

    @property
    def fault(self) -> str | None:
        return self._remarks.fault

    def add(self, remarks: Remarks) -> None:
        self._remarks += remarks

    def warn(self, notice: Notice) -> None:
        self.add(Remarks.of(notice))

    def tear_off(self) -> Remarks:
        """The remarks since the last call. A fault stays."""
        remarks, self._remarks = self._remarks, replace(Remarks(), fault=self.fault)
        return remarks

    @contextmanager
    def catching(self, subject: str = "") -> Iterator[None]:
        """The work is deterministic, so a runner's retry would only fail again, and take the fleet with it."""
        prefix = f"{subject}: " if subject else ""
        try:
            yield
        except InputError as error:
            self.add(Remarks(fault=f"{prefix}{error}"))
        except (MemoryError, OSError):
            raise
        except Exception as error:
            logging.getLogger("slipmend").debug("A fault in slipmend", exc_info=True)
            cure = "Please report it, with the output of a run with --verbose."
            self.add(Remarks(fault=f"{prefix}slipmend itself failed on this data ({error!r}). {cure}"))
