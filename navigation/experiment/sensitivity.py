"""The paper's sensitivity study: how DP across a gap grows with the slow error of the positions that aid the INS."""

import math
from dataclasses import replace

import numpy as np

from slipmend.navigation.experiment.baseline import Baseline
from slipmend.navigation.experiment.subject import Subject
from slipmend.navigation.experiment.trial import SETTLE_S, Tally, gaps_of, outside
from slipmend.navigation.inertial.navigator import Navigator
from slipmend.schemas.faults import ignore
from slipmend.schemas.imu import Imu, ImuSetup
from slipmend.schemas.phases import Fixes
from slipmend.schemas.positions import Positions
from slipmend.schemas.table import Array
from slipmend.schemas.time import END_NS, SECOND_NS

GNSS_ERRORS_M = (0.03, 0.06, 0.12, 0.25, 0.5)  # 3-D
VERTICAL_RATIO = 3.0  # as in the paper's Table 1
SPAN_NS = 2100 * SECOND_NS  # the paper's; DP is a covariance, and more data would only repeat it
IMU_MARGIN_NS = 60 * SECOND_NS  # room for any time offset
# The stated sigma is a floor under the filter's own, so it must be too small to matter.
STATED_COVARIANCE_M2 = 1e-8 * np.eye(3)


def try_errors(subject: Subject, baseline: Baseline, gap_s: float) -> Tally:
    """As in the paper, the INS is aided by the precise trajectory alone. The span begins just before the first move."""
    course, tally = baseline.course, Tally()
    start_ns = int(course.epochs_ns[np.argmin(course.is_still)] - SETTLE_S * SECOND_NS)
    track = baseline.track.between(start_ns, start_ns + SPAN_NS)
    if not subject.vehicle.imu or len(track) < 2 or not len(gaps := gaps_of(track.time_ns, gap_s)):
        return tally
    track = outside(
        Positions.of(track.time_ns, position_e_m=track.position_e_m, covariance_e_m2=STATED_COVARIANCE_M2), gaps
    )
    span_ns = start_ns - IMU_MARGIN_NS, start_ns + SPAN_NS + IMU_MARGIN_NS
    imu = Imu.concat(
        [parcel.open().imu.between(*span_ns) for parcel, until_ns in subject.pieces if until_ns > span_ns[0]]
    )
    traces_m2 = np.array([_traces_m2(subject.vehicle.imu, error_m, imu, track, gaps) for error_m in GNSS_ERRORS_M])
    known = np.isfinite(traces_m2).all(0)  # the same gaps at each level
    if known.any():
        for error_m, values in zip(GNSS_ERRORS_M, traces_m2[:, known], strict=True):
            tally.sensitivity[gap_s, error_m].update({"gaps": len(values), "trace": values.sum()})
    return tally


def _traces_m2(setup: ImuSetup, error_m: float, imu: Imu, track: Positions, gaps: Array) -> Array:
    horizontal_m = error_m / math.sqrt(2 + VERTICAL_RATIO**2)
    noise = setup.noise | {"chi_horizontal_m": horizontal_m, "chi_vertical_m": VERTICAL_RATIO * horizontal_m}
    rows = Navigator(replace(setup, noise=noise)).step(imu, Fixes.empty(), track, END_NS, ignore)
    return np.trace(rows.dp_e_m2[np.searchsorted(rows.time_ns, gaps[:, 1])], axis1=1, axis2=2)
