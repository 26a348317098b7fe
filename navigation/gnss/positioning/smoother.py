"""The whole drive: forward, back while fixing integers, and both again so that every epoch gains by every fix."""

from collections.abc import Iterator

import numpy as np

from slipmend.navigation.gnss.positioning.filter import Update
from slipmend.navigation.gnss.positioning.fixing import Fixed, fix, links_of
from slipmend.navigation.gnss.positioning.information import Elimination, eliminate, estimate_of, select


def smooth(updates: list[Update], last_normal: np.ndarray) -> Iterator[tuple[int, Fixed]]:
    """Each batch's index and its states given all the data, the last batch first."""
    eliminations = [update.elimination for update in updates]
    if len(updates) == 1 or updates[0].prior.sites_e_m.shape[0] == 1:
        yield from _backward(updates, eliminations, last_normal)
        return
    constraints = {index: fixed.constraints for index, fixed in _backward(updates, eliminations, last_normal)}
    normal = np.zeros((0, 1))
    for index, update in enumerate(updates):
        if update.elimination is not None:
            normal, eliminations[index] = eliminate(normal, update.elimination.kept)
        normal = (
            update.prior.normal(update.layout, normal) + update.equations.normal() + constraints.pop(index).normal()
        )
    yield from _backward(updates, eliminations, normal)


def _backward(
    updates: list[Update], eliminations: list[Elimination | None], last_normal: np.ndarray
) -> Iterator[tuple[int, Fixed]]:
    estimate = estimate_of(last_normal)
    for index in reversed(range(len(updates))):
        update, elimination = updates[index], eliminations[index]
        fixed = fix(estimate, links_of(update.keys, update.layout))
        yield index, fixed
        if elimination is not None:
            estimate = elimination.restore(select(fixed.estimate, update.prior.places))
