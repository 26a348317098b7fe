import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from slipmend.formats.merge import merge_observations
from slipmend.schemas.observations import Epochs, Observations, Signals


@given(st.lists(st.dictionaries(st.integers(0, 12), st.integers(0, 3)), max_size=5))
def test_each_epoch_comes_once_from_the_earliest_part_that_has_signals(counts_by_part):
    parts, expected = [], {}
    for index, counts in enumerate(counts_by_part):
        rows = [(time, satellite, index) for time in sorted(counts) for satellite in range(counts[time])]
        time, satellite, code = np.array(rows).reshape(-1, 3).T
        parts.append(Observations(Epochs.of(sorted(counts)), Signals.of(time, satellite=satellite, code_m=code)))
        for epoch in counts:
            expected[epoch] = expected.get(epoch) or [row for row in rows if row[0] == epoch]
    merged = merge_observations(parts)
    assert merged.epochs.time_ns.tolist() == sorted(expected)
    found = zip(merged.signals.time_ns, merged.signals.satellite, merged.signals.code_m, strict=True)
    assert list(found) == [row for epoch in sorted(expected) for row in expected[epoch]]
