"""The whole drive: forward, back while fixing integers, and both again so that every epoch gains by every fix."""

from collections.abc import Iterator

import numpy as np

from slipmend.navigation.gnss.positioning.filter import Update
from slipmend.navigation.gnss.positioning.fixing import Fixed, fix
from slipmend.navigation.gnss.positioning.information import Elimination, eliminate, estimate_of, select
from slipmend.schemas.table import Array


def smooth(updates: list[Update], last_normal: Array) -> Iterator[tuple[Update, Fixed]]:
    """Each batch with its states given all the data, the last batch first."""
    eliminations = [update.elimination for update in updates]
    if len(updates) == 1 or len(updates[0].prior.sites_e_m) == 1:
        return _backward(updates, eliminations, last_normal)
    constraints = [fixed.constraints for _, fixed in _backward(updates, eliminations, last_normal)]
    normal = np.zeros((0, 1))
    for index, update in enumerate(updates):
        if update.elimination is not None:
            normal, eliminations[index] = eliminate(normal, update.elimination.kept)
        normal = update.normal(normal) + constraints.pop().normal()
    return _backward(updates, eliminations, normal)


def _backward(
    updates: list[Update], eliminations: list[Elimination | None], last_normal: Array
) -> Iterator[tuple[Update, Fixed]]:
    estimate = estimate_of(last_normal)
    for update, elimination in zip(reversed(updates), reversed(eliminations), strict=True):
        fixed = fix(estimate, update.links)
        yield update, fixed
        if elimination is not None:
            estimate = elimination.restore(select(fixed.estimate, update.prior.places))
