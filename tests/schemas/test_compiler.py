"""Kernels against the same functions run by Python."""

import numpy as np
import pytest

from slipmend.schemas.kernel import kernel, subkernel


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    """A cached kernel would hide a change to the compiler."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def listed(start, stop, step, out):
    count = 0
    for value in range(start, stop, step):
        out[count] = value
        count += 1
        value += 100  # This must not move the loop on.
    return count


def test_ranges_rise_fall_and_may_be_empty():
    compiled, out = kernel(listed), np.zeros(9, int)
    for limits in (0, 5, 1), (-3, 4, 3), (-3, 3, 3), (4, -1, -1), (4, -3, -2), (2, 2, 1), (3, 0, 1), (0, 3, -1):
        assert out[: compiled(*limits, out)].tolist() == list(range(*limits))


def mirrored(source, unsigned, out):
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            for k in range(source.shape[2]):
                out[-1 - i, j, unsigned[k]] = source[i, -1 - j][k]


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16, bool])
@pytest.mark.parametrize("view", [np.s_[:], np.s_[::-1, 1:, ::2]])
def test_elements_of_any_type_and_layout_with_negative_and_unsigned_indices(dtype, view):
    source = np.random.default_rng(0).integers(-2, 3, (2, 4, 6)).astype(dtype)[view]
    out = np.zeros(source.shape[::-1], dtype).T
    kernel(mirrored)(source, np.arange(source.shape[2], dtype=np.uint32)[::-1], out)
    np.testing.assert_array_equal(out, source[::-1, ::-1, ::-1])


@subkernel
def scaled(pair, factor):
    return pair[0] * factor, pair[1] ** 2


def mixed(whole, real, out):
    total = 0  # It becomes a float.
    for factor in 2, 3:
        first, second = scaled((real, -real), factor)
        total += first + second + scaled((real, real), 7)[0]
    out[0], out[1], out[2], out[3] = total, whole // 4, whole % 4, whole / 4 + (whole < real) + (whole >> 1)


def test_arithmetic_is_pythons_and_a_subkernel_is_compiled_once_for_all_constants():
    found = np.zeros(4)
    kernel(mixed)(-7, 1.5, found)
    assert found.tolist() == [33.0, -2, 1, -4.75]
    assert len(scaled.signatures) == 1
