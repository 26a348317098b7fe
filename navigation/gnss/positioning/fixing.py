"""Fixes double-differenced ambiguities to integers where they validate: wide lanes, then the first band."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.gnss.positioning.information import Constraints, Estimate
from slipmend.navigation.gnss.positioning.states import ABSENT, Layout
from slipmend.navigation.gnss.positioning.tracks import PHASES, Tracks
from slipmend.navigation.slips.integers import decorrelate
from slipmend.schemas.signals import GLONASS, system_of
from slipmend.schemas.table import Array

FIXED_VARIANCE_CYCLES2 = 1e-7  # of a constraint
IS_FIXED_CYCLES2, IS_FIXED_CYCLES = 1e-5, 0.01  # An ambiguity this close to an integer needs no more fixing.
# Errors that no length of arc averages out, in a difference between sites: code biases, and antennas and orbits.
WIDE_LANE_FLOOR_CYCLES, FIRST_BAND_FLOOR_CYCLES = 0.07, 0.04
HOPELESS_CYCLES2 = 9.0
MIN_SUCCESS_RATE = 0.999
MIN_LEAD = 12.0  # of the best candidate's squared norm over the second's: odds of 400 to 1
MISFIT_SIGMAS = 3.0
MOST_MISFITS = 0.25  # The share of a set that may be left out for not fitting. More says that the model is wrong.


@dataclass(frozen=True)
class Links:
    """Differences between the vehicle's ambiguities and a reference's. Those of one group differ by whole cycles."""

    rows: Array  # (links, states), in cycles
    group: Array
    arc: Array  # the vehicle's, on the first band


def links_of(keys: Tracks, layout: Layout) -> tuple[Links, Links]:
    """Wide lanes and first bands. GLONASS is left out: no two satellites share a wavelength.

    A group has one pair of tracking modes, since a file may leave a quarter cycle between two of them.
    """
    rows = keys.rows
    column = np.where(np.isfinite(rows.residual_m[:, :, PHASES]), layout.constant_columns(rows.arc), ABSENT)
    common = (
        (column[:, :1] != ABSENT) & (column[:, 1:] != ABSENT) & (system_of(rows.satellite) != GLONASS)[:, None, None]
    )

    def links(usable: Array, bands: int) -> Links:
        row, site = np.nonzero(usable)
        ends = np.concatenate([column[row, 0, :bands], column[row, site + 1, :bands]], axis=1)
        _, first = np.unique(ends @ len(layout) ** np.arange(2 * bands), return_index=True)
        row, site, ends = row[first], site[first] + 1, ends[first]
        per_m = np.array([1, -1][:bands]) / rows.wavelength_m[row, :bands].astype(float)
        matrix = np.zeros((len(row), len(layout)))
        np.put_along_axis(matrix, ends, np.concatenate([per_m, -per_m], axis=1), axis=1)
        signals = np.concatenate([rows.signal[row, 0, :bands], rows.signal[row, site, :bands]], axis=1)
        group = (signals @ 4096 ** np.arange(2 * bands)) << 14 | site << 4 | system_of(rows.satellite[row])
        return Links(matrix, group, rows.arc[row, 0, 0])

    return links(common.all(axis=2), 2), links(common[:, :, 0], 1)


@dataclass(frozen=True)
class Fixed:
    estimate: Estimate
    constraints: Constraints  # the new ones
    arcs: Array  # the vehicle's arcs whose first band is fixed against another's


def fix(estimate: Estimate, lanes: tuple[Links, Links]) -> Fixed:
    found = []
    for links, floor_cycles in zip(lanes, (WIDE_LANE_FLOOR_CYCLES, FIRST_BAND_FLOOR_CYCLES), strict=True):
        constraints, is_fixed = _fix_lane(estimate, links, floor_cycles)
        estimate = constraints.condition(estimate)
        found.append(constraints)
    rows, values = np.concatenate([each.rows for each in found]), np.concatenate([each.values for each in found])
    return Fixed(estimate, Constraints(rows, values, FIXED_VARIANCE_CYCLES2), lanes[1].arc[is_fixed])


def _fix_lane(estimate: Estimate, links: Links, floor_cycles: float) -> tuple[Constraints, Array]:
    """The new constraints, and which links are fixed now."""
    count = len(links.group)
    floats, covariance = links.rows @ estimate.state, links.rows @ estimate.covariance @ links.rows.T
    # Each group's pivot is the link that is best tied to the others.
    own = np.diag(covariance)
    apart = np.abs(own[:, None] + own - 2 * covariance)
    together = links.group[:, None] == links.group
    closeness = np.round(np.where(together, 1 / (apart + floor_cycles**2), 0).sum(axis=1), 0)
    pivot = np.where(together, closeness, -1).argmax(axis=1) if count else np.zeros(0, int)
    each = np.arange(count)
    floats, variance = floats - floats[pivot], apart[each, pivot]
    is_fixed = (pivot != each) & (variance < IS_FIXED_CYCLES2) & (np.abs(floats - np.rint(floats)) < IS_FIXED_CYCLES)

    wanted = np.flatnonzero((pivot != each) & (variance >= IS_FIXED_CYCLES2) & (variance < HOPELESS_CYCLES2))
    wanted = wanted[np.argsort(variance[wanted], kind="stable")]
    differences = np.eye(count)[wanted] - np.eye(count)[pivot[wanted]]
    doubt = differences @ covariance @ differences.T + floor_cycles**2 * differences @ differences.T
    chosen, integers = validated_subset(floats[wanted], doubt)
    is_fixed[wanted[chosen]] = True
    is_fixed[pivot[is_fixed]] = True
    return Constraints(differences[chosen] @ links.rows, integers, FIXED_VARIANCE_CYCLES2), is_fixed


def validated_subset(floats: Array, covariance: Array) -> tuple[Array, Array]:
    """The indices of the largest set that validates, and its integers. The floats come most precise first."""
    chosen, misfits_left = np.arange(len(floats)), int(np.ceil(MOST_MISFITS * len(floats)))
    while len(chosen):
        own = covariance.take(chosen, 0).take(chosen, 1)
        problem = decorrelate(floats[chosen], own)
        if problem.success_rates()[-1] < MIN_SUCCESS_RATE:
            chosen = chosen[: -1 - len(chosen) // 12]
            continue
        candidates = problem.search()
        integers, (best, second) = problem.ambiguities(candidates.integers[0]), candidates.norms
        fits = best <= len(chosen) + MISFIT_SIGMAS * np.sqrt(2 * len(chosen)) + MISFIT_SIGMAS
        weight = np.linalg.inv(own)
        misfit = np.abs(weight @ (floats[chosen] - integers)) / np.sqrt(np.diag(weight))
        if candidates.complete and fits and second - best >= MIN_LEAD and misfit.max() <= MISFIT_SIGMAS:
            return chosen, integers
        if not misfits_left:
            break
        misfits_left -= 1
        chosen = np.delete(chosen, misfit.argmax())
    return chosen[:0], np.zeros(0)
