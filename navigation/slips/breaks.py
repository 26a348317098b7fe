"""Settles the doubts of one epoch: which two epochs to compare, and what each answer means for a signal."""

from collections.abc import Callable

import numpy as np

from slipmend.navigation.slips.changes import modelled_change_m
from slipmend.navigation.slips.grid import OUTLIER, Grid, Span
from slipmend.navigation.slips.memory import run_starts
from slipmend.navigation.slips.scene import Answer, Scene
from slipmend.schemas.screening import NO_DOUBT, Tracked
from slipmend.schemas.slips import CONTINUOUS, JUMP, REPAIRED, RESET, Slips
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS

Method = Callable[[Scene, Span], Answer]

# Satellites vanish and return over some seconds around an obstacle. A second try reaches this far for them.
STAGGER_NS = 8 * SECOND_NS
# More unbroken satellites than this add time but no strength.
MOST_ANCHORS = 12
# A phase whose change over two steps is further than this from the others' has not come back.
BACK_M, BACK_RATE_M_S = 0.1, 0.003
# A signal that was never in doubt is reset if it is this far from zero, and no integer fits it.
ASTRAY_CYCLES, ASTRAY_SIGMAS = 0.5, 6.0


def settle_epoch(scene: Scene, epoch: int, method: Method) -> list[Slips]:
    """Leaves no signal pending at this epoch. It may settle later breaks on the way."""
    grid = scene.grid
    verdicts = _drop_outliers(scene, epoch, method) + _look_into_suspicion(scene, epoch, method)
    tracks = np.flatnonzero(grid.pending[epoch])
    last = _last_phase(grid, epoch, tracks, scene.reach_ns[0])
    for before in np.unique(last[last >= 0])[::-1].tolist():
        own, span = tracks[(last == before) & grid.pending[epoch, tracks]], grid.span(before, epoch)
        if set(own.tolist()).isdisjoint(span.tracks.tolist()):
            continue
        span = _thinned(grid, span, own)
        answer = method(scene, span)
        verdicts += _accept(grid, span, answer)
        if grid.pending[epoch, own].any() and (wider := _widened(scene, span)):
            verdicts += _accept(grid, wider, method(scene, wider))
        declined = (span.tracks[:, None] == own).any(1) & grid.pending[epoch, span.tracks]
        verdicts += _record(grid, span, answer, declined, np.full(len(declined), epoch), RESET)
    if len(tracks := np.flatnonzero(grid.pending[epoch])):
        grid.settle(np.full(len(tracks), epoch), tracks, RESET)
        verdicts.append(rows_of(grid.screened.tracked[grid.row[epoch, tracks]], status=RESET))
    return verdicts


def rows_of(tracked: Tracked, **verdict: object) -> Slips:
    cause = np.where(tracked.doubt == NO_DOUBT, JUMP, tracked.doubt)
    return Slips.of(
        tracked.time_ns, satellite=tracked.satellite, signal=tracked.signal, cause=cause, gap_s=tracked.gap_s, **verdict
    )


def _last_phase(grid: Grid, epoch: int, tracks: Array, earliest_ns: int) -> Array:
    """Each track's last epoch with a phase before this one; -1 if that is out of reach."""
    present = np.isfinite(grid.phase_m[np.searchsorted(grid.time_ns, earliest_ns) : epoch, tracks])[::-1]
    return np.where(present.any(0), epoch - 1 - present.argmax(0), -1) if len(present) else np.full(len(tracks), -1)


def _look_into_suspicion(scene: Scene, epoch: int, method: Method) -> list[Slips]:
    """Where the INS contradicts a move that few satellites measured, one of them may have slipped unseen."""
    grid, suspect = scene.grid, scene.steps.suspect[epoch]
    scene.steps.suspect[epoch] = False
    if not suspect or epoch == 0 or grid.pending[epoch].any():
        return []
    span = grid.span(epoch - 1, epoch)
    return _accept(grid, span, method(scene, span)) if len(span.tracks) and not span.anchored else []


def _drop_outliers(scene: Scene, epoch: int, method: Method) -> list[Slips]:
    """A phase that jumps at this epoch and is back at the next never slipped."""
    grid = scene.grid
    if not 0 < epoch < len(grid.time_ns) - 1 or grid.time_ns[epoch + 1] >= scene.reach_ns[1]:
        return []
    pair = slice(epoch, epoch + 2)
    twice = (grid.pending[pair] & (grid.screened.tracked.doubt[grid.row[pair]] == JUMP)).all(0)
    if not twice.any():
        return []
    span = grid.span(epoch - 1, epoch + 1)
    if not len(suspects := span.tracks[twice[span.tracks]]) or not _may_be_back(grid, span, suspects):
        return []
    span = _thinned(grid, span, suspects)
    answer = method(scene, span)
    back = twice[span.tracks] & answer.verdict.accepted & (answer.verdict.cycles == 0)
    grid.settle(np.full(np.count_nonzero(back), epoch), span.tracks[back], OUTLIER)
    return _record(grid, span, answer, back, np.full(len(back), epoch + 1), CONTINUOUS)


def _may_be_back(grid: Grid, span: Span, suspects: Array) -> bool:
    """A quick look that spares most solutions: whether some satellite's phases all fit the measured move."""
    move_e_m = grid.screened.fixes.displacement_e_m[span.before + 1 : span.after + 1].sum(0)
    misfit_m = grid.phase_m[span.after, span.tracks] - grid.phase_m[span.before, span.tracks]
    misfit_m -= modelled_change_m(grid, span, span.tracks)[0]
    misfit_m -= grid.screened.ranges.gradient_e[grid.range_rows(span.after, span.tracks)] @ move_e_m
    limit_m = BACK_M + BACK_RATE_M_S * (grid.time_ns[span.after] - grid.time_ns[span.before]) / SECOND_NS
    away = span.tracks[np.abs(misfit_m - np.sort(misfit_m)[len(misfit_m) // 2]) > limit_m]
    return not set(grid.slot[suspects].tolist()) <= set(grid.slot[away].tolist())


def _thinned(grid: Grid, span: Span, wanted: Array) -> Span:
    """An anchored span with the wanted tracks' satellites, and only two signals of the other strongest ones."""
    if not span.anchored:
        return span
    slot = grid.slot[span.tracks]
    needed = (slot[:, None] == grid.slot[wanted]).any(1)
    others = np.flatnonzero(span.unbroken & ~needed)
    starts = run_starts(slot[others])
    firsts, lasts = others[starts[:-1]], others[starts[1:] - 1]
    weakness = grid.weakness[span.after, span.tracks]
    strongest = np.argsort(weakness[firsts] + weakness[lasts], kind="stable")[:MOST_ANCHORS]
    needed[firsts[strongest]] = needed[lasts[strongest]] = True
    return Span(span.before, span.after, span.tracks[needed], span.unbroken[needed], span.unmarked[needed], True)


def _widened(scene: Scene, span: Span) -> Span | None:
    """The span whose ends see the most signals nearby, if it brings in more satellites."""
    grid = scene.grid
    if span.anchored:
        return None
    first = np.searchsorted(grid.time_ns, max(grid.time_ns[span.before] - STAGGER_NS, scene.reach_ns[0]))
    end = np.searchsorted(grid.time_ns, min(grid.time_ns[span.after] + STAGGER_NS, scene.reach_ns[1]))
    before = span.before - np.isfinite(grid.phase_m[first : span.before + 1]).sum(1)[::-1].argmax()
    after = span.after + np.isfinite(grid.phase_m[span.after : end]).sum(1).argmax()
    wider = grid.span(int(before), int(after))
    return wider if len(np.unique(grid.slot[wider.tracks])) > len(np.unique(grid.slot[span.tracks])) else None


def _accept(grid: Grid, span: Span, answer: Answer) -> list[Slips]:
    """An answer holds for a signal with one break in the span, and for a slip that screening missed in one step."""
    pending, verdict = grid.pending[span.before + 1 : span.after + 1, span.tracks], answer.verdict
    chosen, status = verdict.accepted & (pending.sum(0) == 1), np.where(verdict.cycles == 0, CONTINUOUS, REPAIRED)
    if len(pending) == 1:
        astray = np.abs(verdict.float_cycles) > np.maximum(ASTRAY_CYCLES, ASTRAY_SIGMAS * verdict.sigma_cycles)
        chosen |= span.unbroken & np.where(verdict.accepted, verdict.cycles != 0, astray & verdict.accepted.any())
        status[~verdict.accepted] = RESET
    elif span.unbroken.any() and not (span.unbroken & verdict.accepted & (verdict.cycles == 0)).any():
        return []  # The answer is not tied to the arcs that go on.
    return _record(grid, span, answer, chosen, span.before + 1 + pending.argmax(0), status[chosen])


def _record(grid: Grid, span: Span, answer: Answer, chosen: Array, epochs: Array, status: Array | int) -> list[Slips]:
    if not chosen.any():
        return []
    verdict, epochs, tracks = answer.verdict, epochs[chosen], span.tracks[chosen]
    cycles = np.where(status == REPAIRED, verdict.cycles[chosen], 0)
    grid.settle(epochs, tracks, status, cycles)
    return [
        rows_of(
            grid.screened.tracked[grid.row[epochs, tracks]],
            status=status,
            cycles=cycles,
            float_cycles=verdict.float_cycles[chosen],
            sigma_cycles=verdict.sigma_cycles[chosen],
            probability=verdict.probability[chosen],
            range_sigma_m=answer.range_sigma_m[chosen],
            used_ins=answer.used_ins,
            used_reference=answer.used_reference[chosen],
        )
    ]
