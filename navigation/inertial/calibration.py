"""Checks what the job says of an IMU's units and time against gravity and the GNSS track, and finds its time offset."""

from dataclasses import replace
from enum import Enum, auto

import numpy as np

from slipmend.navigation.inertial import alignment, misreadings
from slipmend.navigation.inertial import states as s
from slipmend.navigation.inertial.filtering import Run, model_of
from slipmend.navigation.inertial.grades import STANDARD_GRAVITY_M_S2
from slipmend.navigation.inertial.imu_log import ImuLog
from slipmend.navigation.inertial.matching import Manoeuvres, Motion, manoeuvres_of
from slipmend.navigation.inertial.nodes import Nodes
from slipmend.navigation.inertial.states import Samples
from slipmend.schemas.faults import InputError, Warn
from slipmend.schemas.imu import ImuSetup
from slipmend.schemas.table import Array
from slipmend.schemas.time import SECOND_NS, START_NS

NEAR_S = 1.0  # a logger's delay is less than this; more is another time scale
FAR_NS = 40 * SECOND_NS  # UTC, BeiDou time and TAI are all within this of GPS time
SEARCH_STEP_S = 0.1
SEARCH_SIGMA_S = 0.15  # of what the search finds: gentle manoeuvres time an IMU poorly
NOTABLE_DELAY_S = 0.06  # the filter takes up less by itself
SURE_SIGMAS = 4.0
GOOD_MISFIT, BAD_MISFIT = 0.25, 0.7  # shares of the track's acceleration that the IMU leaves unexplained
PLAUSIBLE_G = (0.6, 1.7)  # the median force over a minute, in any vehicle short of a fighter


class Verdict(Enum):
    GO_ON = auto()
    WAIT = auto()  # for later samples
    START_AGAIN = auto()  # with the offset found
    MISMATCH = auto()


class Calibration:
    def __init__(self, setup: ImuSetup, log: ImuLog) -> None:
        self.setup, self.log = setup, log
        self.found_s: float | None = None  # the offset, where it was asked for or the job's is wrong
        self.settled = False  # the IMU has fitted the track through a turn, which proves the gyros' unit too
        self._started_again_ns = START_NS

    def check_gravity(self, samples: Samples) -> None:
        force_m_s2 = float(np.median(np.linalg.norm(samples.reading[::7, :3], axis=1)))
        if not PLAUSIBLE_G[0] < force_m_s2 / STANDARD_GRAVITY_M_S2 < PLAUSIBLE_G[1]:
            raise misreadings.gravity_error(self.setup.layout, force_m_s2, self.log.interval_ns * 1e-9)

    def judge(self, nodes: Nodes, samples: Samples, offset_s: float, ready_ns: int, warn: Warn) -> Verdict:
        """Compares the IMU, at the offset in use, with a window of the track. Its input is whole up to `ready_ns`."""
        manoeuvres = manoeuvres_of(nodes)
        if manoeuvres is None:
            return Verdict.GO_ON
        motion = Motion(samples, manoeuvres.origin_ns)
        offsets_s = offset_s + np.arange(-NEAR_S, NEAR_S + SEARCH_STEP_S / 2, SEARCH_STEP_S)
        misfit, rough_s = _best(motion, manoeuvres, offsets_s)
        fits = misfit < GOOD_MISFIT and abs(rough_s - offset_s) < NEAR_S - SEARCH_STEP_S / 2
        turned = fits and _clearly_better(misfit, motion.misfits(manoeuvres, np.array([rough_s]), gyro_factor=0.0)[0])
        if not turned:
            self._check_gyros(motion, manoeuvres, offsets_s, misfit)
        if not fits:
            if nodes.time_ns[-1] + FAR_NS > ready_ns:
                return Verdict.WAIT
            far_misfit, rough_s = self._search_far(nodes, manoeuvres, offset_s)
            if not (far_misfit < GOOD_MISFIT and (misfit < GOOD_MISFIT or _clearly_better(far_misfit, misfit))):
                return (
                    Verdict.MISMATCH if misfit > BAD_MISFIT and motion.covers(manoeuvres, offset_s) else Verdict.GO_ON
                )
        return self._time(nodes, offset_s, rough_s, turned, warn)

    def _check_gyros(self, motion: Motion, manoeuvres: Manoeuvres, offsets_s: Array, declared_misfit: float) -> None:
        rivals = misreadings.gyro_misreadings(self.setup.layout, self.log.interval_ns * 1e-9)
        misfit, message = min(
            (_best(motion, manoeuvres, offsets_s, gyro, accel)[0], text) for gyro, accel, text in rivals
        )
        if misfit < GOOD_MISFIT and _clearly_better(misfit, declared_misfit):
            raise InputError(message)

    def _search_far(self, nodes: Nodes, manoeuvres: Manoeuvres, offset_s: float) -> tuple[float, float]:
        samples = self._samples(nodes, offset_s, FAR_NS)
        assert samples is not None  # The window's own are among them.
        offsets_s = offset_s + np.arange(-FAR_NS * 1e-9, FAR_NS * 1e-9, SEARCH_STEP_S)
        return _best(Motion(samples, manoeuvres.origin_ns), manoeuvres, offsets_s)

    def _time(self, nodes: Nodes, offset_s: float, rough_s: float, turned: bool, warn: Warn) -> Verdict:
        declared_s = self.setup.time_offset_s
        if self._started_again_ns == nodes.time_ns[0] or (
            declared_s is not None and abs(rough_s - offset_s) < NOTABLE_DELAY_S
        ):
            self.settled = turned
            return Verdict.GO_ON
        found_s, sigma_s = self._filtered_offset_s(nodes, rough_s)
        wrong = abs(found_s - offset_s) > max(NOTABLE_DELAY_S, SURE_SIGMAS * sigma_s)
        if declared_s is None:
            self.found_s, wrong = found_s, abs(found_s - offset_s) > max(NOTABLE_DELAY_S, sigma_s)
        elif wrong and abs(found_s - offset_s) >= NEAR_S:
            raise misreadings.time_scale_error(self.setup, found_s)
        elif wrong:
            self.found_s = found_s
            warn(misreadings.delay_notice(declared_s, found_s))
        if wrong:
            self._started_again_ns = int(nodes.time_ns[0])
            return Verdict.START_AGAIN
        self.settled = turned and sigma_s < NOTABLE_DELAY_S / 2
        return Verdict.GO_ON

    def _filtered_offset_s(self, nodes: Nodes, rough_s: float) -> tuple[float, float]:
        """The offset and its sigma, by a filter: unlike the search, it allows for the sensors' errors."""
        samples = self._samples(nodes, rough_s, 0)
        usable = self.log.covers(nodes.true_ns - int(rough_s * 1e9)) & np.isfinite(nodes.rough_e_m[:, 0])
        if samples is None or not usable.any():
            return rough_s, SEARCH_SIGMA_S
        nodes, noise = nodes[usable.argmax() :], replace(self.log.noise, time_sigma_s=SEARCH_SIGMA_S)
        model = model_of(noise, self.setup.lever_arm_b_m)
        state, known = alignment.aligned(
            alignment.levelled(noise, samples, nodes, rough_s), True, model, samples, nodes
        )
        Run(model, samples, nodes).forward(state, len(nodes), alignment.SEARCHING)
        found_s, sigma_s = state.estimate[s.TIME_OFFSET], np.sqrt(state.covariance[s.TIME_OFFSET, s.TIME_OFFSET])
        return (
            (float(found_s), float(sigma_s)) if known and np.isfinite(found_s + sigma_s) else (rough_s, SEARCH_SIGMA_S)
        )

    def _samples(self, nodes: Nodes, offset_s: float, reach_ns: int) -> Samples | None:
        start_ns, end_ns = (nodes.time_ns[[0, -1]] - int(offset_s * 1e9)).tolist()
        return self.log.samples(start_ns - reach_ns, end_ns + reach_ns)


def _best(
    motion: Motion, manoeuvres: Manoeuvres, offsets_s: Array, gyro_factor: float = 1.0, accel_factor: float = 1.0
) -> tuple[float, float]:
    """The least misfit and its offset, between the steps. For a large gyro bias, the median rate is taken off."""
    misfits = motion.misfits(manoeuvres, offsets_s, gyro_factor, accel_factor)
    if misfits.min() > GOOD_MISFIT / 3:
        misfits = min(misfits, motion.misfits(manoeuvres, offsets_s, gyro_factor, accel_factor, True), key=np.min)
    at = int(misfits.argmin())
    if not 0 < at < len(misfits) - 1:
        return float(misfits[at]), float(offsets_s[at])
    before, least, after = misfits[at - 1 : at + 2]
    return float(least), float(offsets_s[at] + SEARCH_STEP_S * (before - after) / (2 * (before - 2 * least + after)))


def _clearly_better(misfit: float, other: float) -> bool:
    return 3 * misfit + 0.05 < other
