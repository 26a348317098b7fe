from types import SimpleNamespace

import numpy as np

from slipmend.navigation.positioning.filter.outliers import OutlierRejector
from slipmend.navigation.positioning.prefit.residuals import PHASES, arc_number, channel_number

EPOCHS = 12


def one_satellite_with_two_arcs():
    serial = np.arange(1, EPOCHS + 1)
    arc = arc_number(channel_number(0, 5, np.array([257, 513])), np.where(serial > 6, 7, 1)[:, None])[:, None]
    rows = SimpleNamespace(time_ns=serial, satellite=np.full(EPOCHS, 5), arc=arc, residual_m=np.zeros((EPOCHS, 1, 4)))
    return SimpleNamespace(epochs=SimpleNamespace(time_ns=serial, serial=serial), rows=rows)


def rejected(prefit, tests_by_row):
    tests = np.full((EPOCHS, 1, 4), 0.5)
    tests[list(tests_by_row), 0, 0] = list(tests_by_row.values())
    return OutlierRejector().reject(prefit, prefit, tests, is_last_round=False)


def test_one_round_drops_the_outliers_of_each_of_a_satellites_arcs():
    prefit = one_satellite_with_two_arcs()
    assert not rejected(prefit, {2: 7.0, 9: -6.0})
    assert np.flatnonzero(np.isnan(prefit.rows.residual_m[:, 0, PHASES]).all(axis=1)).tolist() == [2, 9]
    assert len(np.unique(prefit.rows.arc)) == 4


def test_a_slip_starts_new_arcs_and_leaves_the_satellites_other_tests_to_the_next_round():
    prefit = one_satellite_with_two_arcs()
    assert rejected(prefit, {3: 8.0, 4: 8.0, 5: 8.0, 9: -6.0})
    assert np.flatnonzero(np.diff(prefit.rows.arc[:, 0, 0])).tolist() == [2, 5]
    assert np.isfinite(prefit.rows.residual_m).all()
