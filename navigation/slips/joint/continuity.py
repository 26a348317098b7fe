"""The last check of a repair in slow data: it must not make the geometry-free phase or the wide lane less continuous.

At long steps, clocks and the ionosphere weaken the test by phases. These two series owe nothing to any model.
"""

import numpy as np

from slipmend.navigation.slips.joint.validation import IntegerSolution
from slipmend.navigation.slips.resolution.context import RepairContext
from slipmend.navigation.slips.resolution.phase_matrix import Span
from slipmend.schemas.kernel import kernel
from slipmend.schemas.table import Array

# At steps this long, clocks and ionosphere weaken the test by phases, so code must agree with a repair too.
SLOW_INTERVAL_S = 15.0
# The wide lane is averaged over up to this many epochs on either side.
SIDE_EPOCHS = 5
# The geometry-free step may grow by its noise, or a slip of (9, 7), which changes it by 3 mm, would be left to chance.
FREE_NOISE_M = 0.004


def less_continuous(context: RepairContext, span: Span, solution: IntegerSolution) -> Array:
    """All signals of a satellite with a pair of bands that the repair makes worse."""
    matrix, worse = context.matrix, np.zeros(len(span.tracks), bool)
    if solution.cycles[solution.accepted].any():
        first, end = matrix.time_ns.searchsorted(context.reach_ns).tolist()
        cycles = np.where(solution.accepted, solution.cycles, np.nan)
        _mark_worse(
            matrix.phase_m, matrix.code_m, matrix.wavelength_m, matrix.broken, matrix.slot, span.tracks, cycles,
            (first, span.before, span.after, end), worse,
        )  # fmt: skip
    return worse


@kernel
def _mark_worse(
    phase_m: Array,
    code_m: Array,
    wavelength_m: Array,
    broken: Array,
    slot: Array,
    tracks: Array,
    cycles: Array,
    epochs: tuple[int, int, int, int],
    worse: Array,
) -> None:
    """Compares three steps with and without the repair: the geometry-free phase's, the wide lane's, and its mean's."""
    first, before, after, end = epochs
    for i in range(len(tracks)):
        for j in range(len(tracks)):
            high, low = tracks[i], tracks[j]
            high_m, low_m = wavelength_m[after, high], wavelength_m[after, low]
            if slot[high] != slot[low] or not high_m < low_m or not abs(cycles[i]) + abs(cycles[j]) > 0:
                continue
            free_m = wide = mean = 0.0
            for side, edge in (-1, before), (1, after):
                total = count = 0.0
                for epoch in range(edge, edge + side * SIDE_EPOCHS, side):
                    last = epoch if side > 0 else epoch + 1  # of the step from the epoch nearer to the edge
                    if epoch != edge and (not first <= epoch < end or broken[last, high] or broken[last, low]):
                        break
                    narrow_m = (code_m[epoch, high] * low_m + code_m[epoch, low] * high_m) / (high_m + low_m)
                    # The Melbourne-Wübbena combination.
                    value = (phase_m[epoch, high] - narrow_m) / high_m - (phase_m[epoch, low] - narrow_m) / low_m
                    wide += side * value if epoch == edge else 0.0
                    if value == value:
                        total, count = total + value, count + 1
                free_m, mean = free_m + side * (phase_m[edge, high] - phase_m[edge, low]), mean + side * total / count
            slip, slip_m = cycles[i] - cycles[j], cycles[i] * high_m - cycles[j] * low_m
            if (
                abs(free_m - slip_m) > abs(free_m) + FREE_NOISE_M
                or abs(wide - slip) > abs(wide)
                or abs(mean - slip) > abs(mean)
            ):
                for k in range(len(tracks)):
                    worse[k] |= slot[tracks[k]] == slot[high]
