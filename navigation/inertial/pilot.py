"""Takes the filter along a drive, leg by leg: starts it, calibrates, aligns, and starts it again when it is lost.

Each decision falls at a time that follows from the data, and sees a fixed span of it, so the result does not depend on
how the input arrives.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from slipmend.navigation.inertial import alignment, calibration
from slipmend.navigation.inertial import states as s
from slipmend.navigation.inertial.conditioning import condition, dropout_notice, usual_interval_ns
from slipmend.navigation.inertial.filtering import Run, model_of
from slipmend.navigation.inertial.forward import LONGEST_COAST_S, LONGEST_DROPOUT_NS, MOST_MISFITS
from slipmend.navigation.inertial.grades import noise_of
from slipmend.navigation.inertial.matching import Motion, manoeuvres_of
from slipmend.navigation.inertial.nodes import Nodes, merged, schedule
from slipmend.navigation.inertial.states import Samples, State
from slipmend.schemas.faults import Notice, Warn, ignore
from slipmend.schemas.imu import Imu, ImuSetup
from slipmend.schemas.table import Array
from slipmend.schemas.time import END_NS, SECOND_NS, START_NS, iso

MARGIN_NS = 4 * SECOND_NS  # what conditioning and the choice of nodes see beyond a span, and a dropout besides
WINDOW_NS = 60 * SECOND_NS  # what alignment and calibration look ahead at
STRIDE_NS = 30 * SECOND_NS  # and how often, until both are done
LONGEST_LEG_NS = 120 * SECOND_NS  # bounds the tape
FAR_NS = int(calibration.FAR_S * 1e9)
LOOSEST_ALIGNED_RAD = np.radians(25)  # beyond it the heading is sought again
NOTABLE_DELAY_S = 0.06  # the filter takes up less by itself
NOTABLE_ABSENCE_S = 30.0  # loggers seldom start and stop together


@dataclass(frozen=True)
class Leg:
    """Nodes whose results are final: the first of those in `run`, or with no run, nodes that the IMU cannot serve."""

    nodes: Nodes
    run: Run | None = None
    heading_known: bool = False


class Pilot:
    """Nodes are smoothed in cells on a fixed grid, each with `lag_ns` of later data.

    With `spans_gaps`, the lag counts from the end of any gap in GNSS at the cell's end.
    """

    def __init__(self, setup: ImuSetup, cell_ns: int, lag_ns: int, *, spans_gaps: bool = False) -> None:
        self.setup, self.noise = setup, noise_of(setup)
        self.model = model_of(self.noise, setup.lever_arm_b_m)
        self.cell_ns, self.lag_ns, self.spans_gaps = cell_ns, lag_ns, spans_gaps
        self.imu, self.given = Imu.empty(), Nodes.empty()
        self.cursor_ns = START_NS  # all nodes before it are done
        self.state: State | None = None
        self.heading_known = self.calibrated = False
        self.offset_s = setup.time_offset_s or 0.0  # the one that a new filter starts from
        self.found_offset_s: float | None = None
        self.interval_ns = 0
        self.broke_off_ns: int | None = None
        self.served = False
        self.unserved_s = 0.0
        self.told: set[str] = set()

    def add(self, imu: Imu, nodes: Nodes, warn: Warn) -> None:
        if len(nodes):
            self.given = merged(self.given, nodes)
        if not len(imu):
            return
        imu = Imu.concat([self.imu, imu])
        if not np.isfinite(imu.force_b_m_s2.sum() + imu.rate_b_rad_s.sum()):
            imu = imu[np.isfinite(imu.force_b_m_s2.sum(1) + imu.rate_b_rad_s.sum(1))]
        if (np.diff(imu.time_ns) <= 0).any():
            imu = imu[np.unique(imu.time_ns, return_index=True)[1]]
            message = "Some of the IMU's time stamps repeat or run backwards. Samples were put in order, one a stamp."
            self._once(warn)(
                Notice("imu_time_order", message, "Check the logger's clock, and that files do not overlap.")
            )
        self.imu = imu

    def legs(self, until_ns: int, warn: Warn, trace: Callable[[Nodes], Array] | None = None) -> Iterator[Leg]:
        """All that the input before `until_ns` decides. `trace` gives the times to record among a run's nodes."""
        while until_ns < END_NS or (len(self.given) and self.given.time_ns[-1] >= self.cursor_ns):
            ready_ns = until_ns - MARGIN_NS + min(self._offset_ns(), 0)
            before_ns = self.cursor_ns
            leg = self._seek_start(ready_ns, self._once(warn)) if self.state is None else None
            leg = leg or self._next_leg(ready_ns, self._once(warn), trace)
            if leg is not None:
                yield leg
            elif self.cursor_ns == before_ns:
                break
        self.given = self.given.between(self.cursor_ns - MARGIN_NS, END_NS)
        self.imu = self.imu.between(self.cursor_ns - self._offset_ns() - FAR_NS - 2 * MARGIN_NS, END_NS)

    def _offset_ns(self) -> int:
        return int((self.offset_s if self.state is None else self.state.estimate[s.TIME_OFFSET]) * 1e9)

    def _once(self, warn: Warn) -> Warn:
        def tell(notice: Notice) -> None:
            if notice.kind not in self.told:
                self.told.add(notice.kind)
                warn(notice)

        return tell

    def _seek_start(self, ready_ns: int, warn: Warn) -> Leg | None:
        """Passes over the nodes at which a filter cannot start, for want of a position or of samples."""
        nodes = self.given.between(self.cursor_ns, ready_ns)
        stamps, stamp_ns = self.imu.time_ns, nodes.true_ns - self._offset_ns()
        reaches_ns = (-LONGEST_DROPOUT_NS // 2, -SECOND_NS // 10, alignment.LEVELLING_NS, 2 * alignment.LEVELLING_NS)
        covered = (np.diff([np.searchsorted(stamps, stamp_ns + reach) for reach in reaches_ns], axis=0) > 0).all(0)
        usable = np.flatnonzero(covered & np.isfinite(nodes.rough_e_m[:, 0]))
        stop_ns = int(nodes.time_ns[usable[0]]) if len(usable) else max(ready_ns, self.cursor_ns)
        skipped, self.cursor_ns = nodes.between(START_NS, stop_ns), stop_ns
        if not len(skipped):
            return None
        near = self.given.time_ns
        gaps_ns = skipped.time_ns - near[np.maximum(np.searchsorted(near, skipped.time_ns) - 1, 0)]
        self.unserved_s += np.minimum(gaps_ns, MARGIN_NS)[~covered[: len(skipped)]].sum() * 1e-9
        return Leg(skipped)

    def _next_leg(self, ready_ns: int, warn: Warn, trace: Callable[[Nodes], Array] | None) -> Leg | None:
        """None if it must wait for more input."""
        start_ns = self.cursor_ns
        if self.state is not None and self.heading_known and self.calibrated:
            stop_ns = min(ready_ns - self.lag_ns, start_ns + LONGEST_LEG_NS) // self.cell_ns * self.cell_ns
            if stop_ns <= start_ns or self._horizon_ns(stop_ns) > ready_ns:
                return None
            return self._fly(stop_ns, warn, trace)
        stop_ns = (start_ns + STRIDE_NS) // SECOND_NS * SECOND_NS
        if max(start_ns + WINDOW_NS, self._horizon_ns(stop_ns)) > ready_ns:
            return None
        if self.state is None:
            self.interval_ns = usual_interval_ns(self._logged(start_ns, start_ns + WINDOW_NS))
        nodes = schedule(self.given, start_ns, start_ns + WINDOW_NS)
        samples = self._samples(start_ns, start_ns + WINDOW_NS, ignore)
        self.served = True
        if not self.calibrated:
            finding = self._calibrate(nodes, samples, ready_ns)
            if finding is None:
                return None
            if finding.mismatch:
                warn(calibration.MISMATCH)
                self.state, self.cursor_ns = None, stop_ns
                return Leg(self.given.between(start_ns, stop_ns))
            if self._adopt(finding, warn):
                return Leg(Nodes.empty())
        self._align(nodes, samples, warn)
        return self._fly(stop_ns, warn, trace)

    def _calibrate(self, nodes: Nodes, samples: Samples, ready_ns: int) -> calibration.Finding | None:
        """None if it must wait for more input."""
        if self.state is None:
            calibration.check_gravity(samples, self.interval_ns, self.setup)
        manoeuvres, offset_s = manoeuvres_of(nodes), self._offset_ns() * 1e-9
        if manoeuvres is None or len(samples.stamp_ns) < 2:
            return calibration.Finding()
        motion = Motion(samples, manoeuvres.origin_ns)
        finding = calibration.fit_near(motion, manoeuvres, offset_s, self.interval_ns, self.setup)
        start_ns, end_ns = self.cursor_ns - FAR_NS, self.cursor_ns + WINDOW_NS + FAR_NS
        if finding is not None or end_ns > ready_ns:
            return finding
        return calibration.fit_far(
            Motion(self._samples(start_ns, end_ns, ignore), manoeuvres.origin_ns), manoeuvres, offset_s
        )

    def _adopt(self, finding: calibration.Finding, warn: Warn) -> bool:
        """Takes up the offset found, and says whether the filter must start again for it."""
        if finding.offset_s is None:
            return False
        declared_s, found_s = self.setup.time_offset_s, float(finding.offset_s)
        moved_s = abs(found_s - self._offset_ns() * 1e-9)
        if declared_s is not None and moved_s >= calibration.NEAR_S:
            raise calibration.time_scale_error(self.setup, found_s)
        self.calibrated = finding.settled
        if declared_s is None or (finding.settled and abs(found_s - declared_s) > NOTABLE_DELAY_S):
            self.found_offset_s = found_s
            if declared_s is not None:
                warn(calibration.delay_notice(declared_s, found_s))
        if moved_s <= NOTABLE_DELAY_S or self.adopted_ns == self.cursor_ns:
            return False
        self.state, self.offset_s, self.adopted_ns = None, found_s, self.cursor_ns
        return True

    adopted_ns = START_NS

    def _align(self, nodes: Nodes, samples: Samples, warn: Warn) -> None:
        state = self.state
        if state is None:
            at = int(np.isfinite(nodes.rough_e_m[:, 0]).argmax())
            state = alignment.levelled(self.noise, samples, nodes.rough_e_m[at], int(nodes.true_ns[0]), self.offset_s)
            self.heading_known = False
            if self.broke_off_ns is not None:
                warn(dropout_notice(self.broke_off_ns, (state.stamp_ns[0] - self.broke_off_ns) * 1e-9))
        if not self.heading_known:
            self.state, self.heading_known = alignment.aligned(state, self.state is None, self.model, samples, nodes)

    def _fly(self, stop_ns: int, warn: Warn, trace: Callable[[Nodes], Array] | None) -> Leg:
        """Filters up to `stop_ns`, and on with a copy for the smoother's sake."""
        assert self.state is not None
        start_ns, horizon_ns, heading_known = self.cursor_ns, self._horizon_ns(stop_ns), self.heading_known
        nodes = schedule(self.given, start_ns, horizon_ns)
        samples = self._samples(start_ns, horizon_ns, warn)
        count = int(np.searchsorted(nodes.time_ns, stop_ns))
        run = Run(self.model, samples, nodes, *([trace(nodes[: count + 1])] if trace else []))
        loosest_rad = LOOSEST_ALIGNED_RAD if heading_known else alignment.LOOSEST_RAD
        if run.forward(self.state, count, loosest_rad):
            run.forward(self.state.copy(), len(nodes), loosest_rad)
            self.cursor_ns = stop_ns
        else:
            self.cursor_ns = int(nodes.time_ns[run.passed])
            self._halt(self.state, loosest_rad, warn)
            if self.cursor_ns == start_ns and self.state is None:
                self.cursor_ns += 1
                return Leg(nodes.between(start_ns, self.cursor_ns))
            count = int(np.searchsorted(nodes.time_ns, self.cursor_ns))
        ends_ns = np.minimum(
            np.arange(start_ns // self.cell_ns + 1, -(-stop_ns // self.cell_ns) + 1) * self.cell_ns, stop_ns
        )
        first = 0
        for end_ns in ends_ns.tolist():
            last, end = np.searchsorted(nodes.time_ns, (end_ns, self._horizon_ns(end_ns))).tolist()
            run.smooth(first, last + 1, end)  # one more, for output between the nodes
            first = last
        return Leg(nodes[:count], run, heading_known)

    def _halt(self, state: State, loosest_rad: float, warn: Warn) -> None:
        looseness_rad2 = state.covariance.diagonal()[s.ATTITUDE : s.COUPLED].sum()
        lost, coasted = state.memory[s.MISFITS] >= MOST_MISFITS, state.memory[s.UNAIDED_S] > LONGEST_COAST_S
        if self.heading_known and looseness_rad2 >= loosest_rad**2 and not (lost or coasted):
            self.heading_known = False
            return
        if lost:
            self.calibrated = False
            message = (
                f"The IMU and GNSS disagreed, first at {iso(self.cursor_ns)}, so the inertial filter started again."
            )
            warn(
                Notice(
                    "imu_restart", message, "Check that the IMU is fixed rigidly, and its `grade` and `lever_arm_m`."
                )
            )
        elif np.isfinite(state.estimate[s.TIME_OFFSET]):
            self.offset_s = float(state.estimate[s.TIME_OFFSET])
            if looseness_rad2 < loosest_rad**2 and not coasted:
                self.broke_off_ns = int(state.stamp_ns[0])
        self.state = None

    def _horizon_ns(self, stop_ns: int) -> int:
        if self.spans_gaps:
            later = self.given.between(stop_ns, stop_ns + int(LONGEST_COAST_S * 1e9))
            placed = np.isfinite(later.position_e_m[:, 0])
            stop_ns = int(later.time_ns[placed.argmax()]) if placed.any() else stop_ns
        return stop_ns + self.lag_ns

    def _logged(self, start_ns: int, end_ns: int) -> Imu:
        return self.imu.between(start_ns - self._offset_ns() - MARGIN_NS, end_ns - self._offset_ns() + MARGIN_NS)

    def _samples(self, start_ns: int, end_ns: int, warn: Warn) -> Samples:
        return condition(self._logged(start_ns, end_ns), self.interval_ns, self.noise, warn)
