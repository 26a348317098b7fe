"""Revises the first pass's slips: a slip is the change of a phase's whole cycles against the fixed solution."""

from dataclasses import dataclass

import numpy as np

from slipmend.navigation.positioning.slips.levels import Levels, levels_of, lower_median
from slipmend.navigation.positioning.slips.postfit import SIDE_EPOCHS, PostfitDifferences
from slipmend.schemas.records.slips import CONTINUOUS, REPAIRED, RESET, Slips
from slipmend.schemas.signals import system_of
from slipmend.schemas.table import Array

# One side's level is an integer if its median is this near to one, and this share of its epochs agree.
MAX_FRACTION_CYCLES, AGREEING_CYCLES, MIN_AGREEING = 0.2, 0.3, 0.7
MIN_SIGMA_CYCLES = 0.05
MIN_PROBABILITY, MAX_PROBABILITY = 0.99, 0.999  # The cap stands for a wrong fix, which residuals need not show.
CONTRADICTION_CYCLES = 0.6  # A first-pass repair that leaves a larger step is withdrawn.


@dataclass(frozen=True)
class _Side:
    """The level on one side of each slip candidate. NaN where it has no epoch."""

    cycles: Array
    variance: Array
    is_integer: Array
    reference_arc: Array


def revised(slips: Slips, differences: PostfitDifferences) -> Slips:
    """`differences` hold the first pass's repairs."""
    slips = slips[np.arange(len(slips))]  # a copy, to write into
    slip_group, group = (system_of(rows.satellite).astype(int) << 12 | rows.signal for rows in (slips, differences))
    found = {
        each: levels_of(differences[group == each], slips[slip_group == each]) for each in np.unique(group).tolist()
    }
    signals = {each: levels for each, levels in found.items() if levels}
    _join_restarts(sorted(signals.values(), key=lambda levels: -np.isfinite(levels.cycles).sum()))
    for each, levels in signals.items():
        _revise(slips, np.flatnonzero((slip_group == each) & np.isin(slips.satellite, levels.satellites)), levels)
    return slips


def _join_restarts(signals: list[Levels]) -> None:
    """Where all of a signal's arcs end, its clock takes the step of another signal's, or else that of the codes.

    An error here is common to the signal's satellites, and so drops out of every double difference.
    """
    for levels in signals:
        for epoch in levels.restarts.tolist():
            steps_m = (other.clock_step_m(*levels.time_ns[epoch - 1 : epoch + 1].tolist()) for other in signals)
            levels.join(epoch, next(filter(np.isfinite, steps_m), levels.code_step_m(epoch)))


def _revise(slips: Slips, rows: Array, levels: Levels) -> None:
    own = rows[np.argsort(slips.satellite[rows], kind="stable")]
    column = levels.satellites.searchsorted(slips.satellite[own])
    before, after = (_side(levels, column, is_after) for is_after in (False, True))
    step, sigma = after.cycles - before.cycles, np.sqrt(before.variance + after.variance)
    step[before.reference_arc != after.reference_arc] = np.nan
    whole = np.rint(after.cycles) - np.rint(before.cycles)
    # The odds against the next integer, which lies 1 - |step - whole| away.
    probability = np.minimum(
        1 / (1 + np.exp(-((0.5 - np.abs(step - whole)) / sigma**2).clip(-50, 50))), MAX_PROBABILITY
    )
    is_known = before.is_integer & after.is_integer & (probability >= MIN_PROBABILITY)
    was_reset = slips.status[own] == RESET
    is_repaired = is_known & (was_reset | (whole != 0))
    is_withdrawn = ~is_known & ~was_reset & (np.abs(step) > CONTRADICTION_CYCLES)

    changed = is_repaired | is_withdrawn
    at, cycles = own[changed], np.where(is_repaired, slips.cycles[own] + whole, 0)[changed].astype(np.int64)
    slips.float_cycles[at], slips.sigma_cycles[at] = slips.cycles[at] + step[changed], sigma[changed]
    slips.status[at] = np.where(is_withdrawn[changed], RESET, np.where(cycles, REPAIRED, CONTINUOUS))
    slips.cycles[at], slips.probability[at] = cycles, np.where(is_repaired, probability, np.nan)[changed]
    slips.used_reference[at], slips.second_pass[at] = True, True


def _side(levels: Levels, column: Array, is_after: bool) -> _Side:
    """For each candidate, from the epochs between it and its neighbour. `column` is its satellite's, and is sorted."""
    owner, epoch = np.nonzero(np.isfinite(levels.cycles).T)
    cycles, arc = levels.cycles[epoch, owner], levels.reference_arc[epoch, owner]
    # The pieces between a satellite's candidates are numbered on from those of the satellite before.
    piece = column.searchsorted(owner) + owner + levels.candidates[epoch, owner]
    before = (np.arange(len(column)) + column)[:, None]
    first_after = np.searchsorted(piece, before + 1)
    index = first_after + np.arange(SIDE_EPOCHS) if is_after else first_after - 1 - np.arange(SIDE_EPOCHS)
    inside = (index >= 0) & (index < len(piece))
    index = index.clip(0, len(piece) - 1)
    inside &= (piece[index] == before + is_after) & (arc[index] == arc[index[:, :1]])
    window, epochs = np.where(inside, cycles[index], np.nan), np.maximum(inside.sum(axis=1), 1)
    level = lower_median(window)
    misses = np.abs(window - np.rint(level)[:, None])
    is_integer = (np.abs(level - np.rint(level)) < MAX_FRACTION_CYCLES) & (
        (misses < AGREEING_CYCLES).sum(axis=1) >= MIN_AGREEING * epochs
    )
    # The satellite's scatter over the recording counts as one more epoch. Multipath halves what averaging gains.
    usual = np.bincount(owner, (cycles - np.rint(cycles)) ** 2) / np.bincount(owner)
    usual = np.maximum(usual[column], MIN_SIGMA_CYCLES**2)
    variance = (np.nansum(np.minimum(misses, 0.5) ** 2, axis=1) + usual) / (epochs + 1) / np.sqrt(epochs)
    return _Side(level, np.maximum(variance, MIN_SIGMA_CYCLES**2), is_integer, arc[index[:, 0]])
