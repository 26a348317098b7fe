from types import SimpleNamespace

import numpy as np
import pytest

from slipmend.navigation.slips.joint.continuity import less_continuous

WAVELENGTHS_M = np.array([0.190294, 0.244210] * 2)  # two satellites on L1 and L2
EPOCHS, AFTER = 12, 6


def worsened(slip, repair, accepted=(True,) * 4, later_slip=0):
    """The first satellite's phases slip at `AFTER`, and its first again two epochs later."""
    range_m = 2e7 + 300.0 * np.arange(EPOCHS)[:, None] * np.ones(4)
    phase_m, broken = range_m.copy(), np.zeros((EPOCHS, 4), bool)
    phase_m[AFTER:, :2] += slip * WAVELENGTHS_M[:2]
    phase_m[AFTER + 2 :, 0] += later_slip * WAVELENGTHS_M[0]
    broken[AFTER, :2], broken[AFTER + 2, 0] = True, bool(later_slip)
    matrix = SimpleNamespace(
        time_ns=np.arange(EPOCHS),
        phase_m=phase_m,
        code_m=range_m,
        wavelength_m=np.tile(WAVELENGTHS_M, (EPOCHS, 1)),
        broken=broken,
        slot=np.array([0, 0, 1, 1]),
    )
    span = SimpleNamespace(before=AFTER - 1, after=AFTER, tracks=np.arange(4))
    solution = SimpleNamespace(cycles=np.array([*repair, 0, 0]), accepted=np.array(accepted))
    return less_continuous(SimpleNamespace(matrix=matrix, reach_ns=(0, EPOCHS)), span, solution).tolist()


@pytest.mark.parametrize("slip", [(1, 0), (1, 1), (9, 7), (-4, -3)])
def test_a_right_repair_passes_and_a_false_one_marks_its_satellite_alone(slip):
    assert worsened(slip, slip) == [False] * 4
    assert worsened((0, 0), slip) == [True, True, False, False]


def test_epochs_beyond_another_break_and_unaccepted_signals_play_no_part():
    assert worsened((2, 1), (2, 1), later_slip=-50) == [False] * 4
    assert worsened((0, 0), (1, 0), accepted=(True, False, True, True)) == [False] * 4
