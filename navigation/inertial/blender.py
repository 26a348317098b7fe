"""Ties the smoothed INS to a GNSS track: fills its gaps, and gives velocity and attitude at any rate."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from slipmend.navigation.inertial.alignment import any_direction_m2
from slipmend.navigation.inertial.filtering import Run
from slipmend.navigation.inertial.nodes import SAME_EPOCH_NS, Nodes, position_nodes, stated_sigmas_enu_m
from slipmend.navigation.inertial.passes import states as s
from slipmend.navigation.inertial.passes.forward import LONGEST_COAST_S
from slipmend.navigation.inertial.pilot import Leg, Pilot, Smoothing
from slipmend.navigation.inertial.rotations import angle_of, roll_pitch_heading_rad, rotation
from slipmend.schemas.faults import Notice, Warn
from slipmend.schemas.geodesy import enu_axes, sigmas_enu_m
from slipmend.schemas.imu import Imu, ImuSetup
from slipmend.schemas.positions import EXTERNAL, INERTIAL, Positions, Trajectory
from slipmend.schemas.table import Array
from slipmend.schemas.time import DAY_NS, END_NS, SECOND_NS, START_NS

# Later data than this adds next to nothing, so the drive is smoothed in pieces.
SMOOTHING = Smoothing(cell_ns=120 * SECOND_NS, lag_ns=20 * SECOND_NS, whole=True)
TRACK_AHEAD_NS = int(LONGEST_COAST_S * 1e9) + SMOOTHING.lag_ns  # of the IMU, so that the end of any gap is in sight
LONGEST_CARRY_S = 300.0  # of not standing still, through which a consumer's gyro carries a heading to a few degrees
PRECISE_M = 0.15  # a row with a smaller 3-D sigma is kept as it is, unless the IMU halves its variance


def external_track(positions: Positions) -> Trajectory:
    """A `positions` file as a trajectory. A row that states no sigmas gets the usual ones of its quality."""
    axes = enu_axes(positions.position_e_m)
    usual_e_m2 = (axes.transpose(0, 2, 1) * stated_sigmas_enu_m(positions)[:, None] ** 2) @ axes
    stated = np.trace(positions.covariance_e_m2, axis1=1, axis2=2) > 0
    covariance_e_m2 = np.where(stated[:, None, None], positions.covariance_e_m2, usual_e_m2)
    return Trajectory.of(
        positions.time_ns, position_e_m=positions.position_e_m, covariance_e_m2=covariance_e_m2, solution=EXTERNAL
    )


def blend(
    setup: ImuSetup,
    time_offset_s: float | None,
    imu: Iterable[Imu],
    track: Trajectory,
    rate_hz: float | None,
    warn: Warn,
) -> Trajectory:
    """At the track's epochs and those it misses, or at `rate_hz`. Where the IMU cannot serve, the track's own rows."""
    if not np.isfinite(track.position_e_m).any():
        return track
    pilot = Pilot(replace(setup, time_offset_s=time_offset_s), SMOOTHING)
    output, fed_ns = _Output(track, rate_hz), START_NS

    def advance(piece: Imu, until_ns: int) -> None:
        nonlocal fed_ns
        rows, fed_ns = track.between(fed_ns, until_ns + TRACK_AHEAD_NS), max(fed_ns, until_ns + TRACK_AHEAD_NS)
        sigma_m = sigmas_enu_m(rows.position_e_m, rows.covariance_e_m2)
        pilot.add(
            piece, position_nodes(rows.time_ns, rows.position_e_m + _antenna_e_m(rows), sigma_m, pilot.noise), warn
        )
        for leg in pilot.legs(until_ns, warn, output.trace_ns):
            output.add(leg)

    for piece in imu:
        if len(piece):
            advance(piece, int(piece.time_ns[-1]))
    advance(Imu.empty(), END_NS)
    if not output.aligned:
        message = "The IMU's heading was never found, for want of a manoeuvre under GNSS, so the trajectory has none."
        warn(Notice("imu_not_aligned", message, "Log a turn or a change of speed under an open sky."))
    if rate_hz and pilot.log.interval_ns * rate_hz > 1.05 * SECOND_NS:
        message = f"The output's {rate_hz:g} Hz is more than the IMU's {1e9 / pilot.log.interval_ns:.0f} Hz."
        warn(Notice("rate_above_imu", message, "Ask for a lower rate."))
    return output.finished()


def _antenna_e_m(rows: Trajectory) -> Array:
    """From the marker to the antenna."""
    return np.asarray((rows.antenna_delta_enu_m[:, None] @ enu_axes(rows.position_e_m))[:, 0])


def _with_missed_epochs(time_ns: Array) -> Array:
    """Gaps that the IMU may bridge get epochs at about the track's usual interval."""
    spans_ns = np.diff(time_ns)
    if not len(spans_ns):
        return time_ns
    steps = np.rint(spans_ns / np.median(spans_ns)).astype(np.int64)
    gaps = np.flatnonzero((steps > 1) & (spans_ns < LONGEST_COAST_S * SECOND_NS))
    missed_ns = [time_ns[gap] + np.arange(1, steps[gap]) * spans_ns[gap] // steps[gap] for gap in gaps]
    return np.sort(np.concatenate([time_ns, *missed_ns]))


class _Output:
    """Collects the trajectory's rows, leg by leg."""

    def __init__(self, track: Trajectory, rate_hz: float | None) -> None:
        self.track, self.rate_hz = track, rate_hz
        solved = np.isfinite(track.position_e_m[:, 0])
        self.solved = track if solved.all() else track[solved]
        self.epochs_ns = _with_missed_epochs(track.time_ns)
        self.parts: list[Trajectory] = []
        self.next_ns = START_NS
        self.aligned = False
        self.headings = _EarlierHeadings()

    def trace_ns(self, nodes: Nodes) -> Array:
        return (
            np.union1d(nodes.time_ns, self._wanted_ns(nodes.time_ns[0], nodes.time_ns[-1]))
            if len(nodes)
            else nodes.time_ns
        )

    def add(self, leg: Leg) -> None:
        if leg.run is None or not len(leg.nodes):
            return
        run, count = leg.run, min(len(leg.nodes) + 1, leg.run.passed)
        if count < 2:
            return
        first_ns, last_ns = int(run.nodes.time_ns[0]), int(run.nodes.time_ns[count - 1])
        self.parts.append(self.track.between(self.next_ns, first_ns))
        time_ns = self._wanted_ns(max(first_ns, self.next_ns), last_ns)
        self.next_ns, self.aligned = last_ns + 1, self.aligned or leg.heading_known
        if len(time_ns):
            self.parts.append(self._rows(run, count, time_ns, leg.heading_known))
            self.headings.add(self.parts[-1], run, count, leg.heading_known)

    def finished(self) -> Trajectory:
        return Trajectory.concat([*self.parts, self.track.between(self.next_ns, END_NS)])

    def _wanted_ns(self, first_ns: int, last_ns: int) -> Array:
        if self.rate_hz is None:
            return self.epochs_ns[slice(*np.searchsorted(self.epochs_ns, (first_ns, last_ns + 1)))]
        # Counted from a whole day, so that a float holds the times exactly enough.
        origin_ns, step_ns = self.track.time_ns[0] // DAY_NS * DAY_NS, 1e9 / self.rate_hz
        last_ns = min(last_ns, self.track.time_ns[-1])
        steps = np.arange((first_ns - origin_ns) // step_ns, (last_ns - origin_ns) // step_ns + 2)
        time_ns = origin_ns + np.rint(steps * step_ns).astype(np.int64)
        return np.asarray(time_ns[(time_ns >= first_ns) & (time_ns <= last_ns)])

    def _rows(self, run: Run, count: int, time_ns: Array, heading_known: bool) -> Trajectory:
        antenna_e_m, covariance_e_m2, velocity_e_m_s, mat_eb = _between_nodes(run, count, time_ns)
        near = self.solved.between(run.nodes.time_ns[0], run.nodes.time_ns[count - 1] + 1)
        # Precise rows stand as GNSS gave them, and the rows between are shifted to meet them.
        at = np.searchsorted(run.nodes.time_ns, near.time_ns)
        given_m2, smoothed_m2 = (np.trace(c, axis1=1, axis2=2) for c in (near.covariance_e_m2, run.dp[at]))
        kept = ~(given_m2 > PRECISE_M**2) & ~(smoothed_m2 < given_m2 / 2)
        if len(near):
            shift_e_m = (run.nodes.position_e_m[at] - run.smoothed_delta_e_m(at)) * kept[:, None]
            antenna_e_m += _interpolated(time_ns, near.time_ns, shift_e_m)

        nearest = self.solved[_nearest(self.solved.time_ns, time_ns)]
        reach_ns = min(SAME_EPOCH_NS, 0.5e9 / self.rate_hz) if self.rate_hz else 0
        from_gnss = np.abs(nearest.time_ns - time_ns) <= reach_ns
        as_given = (
            from_gnss & np.isin(nearest.time_ns, near.time_ns[kept]) & np.isfinite(nearest.covariance_e_m2[:, 0, 0])
        )
        covariance_e_m2[as_given] = nearest.covariance_e_m2[as_given]
        position_e_m, axes = antenna_e_m - _antenna_e_m(nearest), enu_axes(antenna_e_m)
        attitude_rad = roll_pitch_heading_rad(mat_eb, antenna_e_m)
        if not heading_known:  # The departure from a straight line between GNSS rows may point any way.
            attitude_rad[:, 2] = np.nan
            swerve_e_m = position_e_m - _interpolated(time_ns, self.solved.time_ns, self.solved.position_e_m)
            covariance_e_m2 += any_direction_m2(swerve_e_m * ~from_gnss[:, None], position_e_m)
        return Trajectory.of(
            time_ns,
            position_e_m=position_e_m,
            covariance_e_m2=covariance_e_m2,
            solution=np.where(from_gnss, nearest.solution, INERTIAL),
            satellites=nearest.satellites * from_gnss,
            references=nearest.references * from_gnss,
            antenna_delta_enu_m=nearest.antenna_delta_enu_m,
            velocity_enu_m_s=(axes @ velocity_e_m_s[..., None])[..., 0],
            attitude_rad=attitude_rad,
        )


class _EarlierHeadings:
    """Once the heading is found, the gyros carry it back to the rows before, such as those of a long first stop."""

    def __init__(self) -> None:
        self.waiting: list[tuple[Array, Array]] = []  # the rows' attitudes, and the totals at each row
        self.totals = np.zeros(2)  # the turn and the time while not standing
        self.last = np.array([0.0, np.inf])  # the filter's own sums, at the last node seen

    def add(self, rows: Trajectory, run: Run, count: int, heading_known: bool) -> None:
        memory = run.tape.memory[:count]
        sums = memory[:, [s.TURN_RAD, s.ELAPSED_S]]
        if sums[0, 1] < self.last[1] - 1:  # The filter has started again.
            self.waiting, self.last = [], sums[0]
        totals = self.totals + np.cumsum(np.diff(sums, axis=0, prepend=[self.last]) * (1 - memory[:, [s.STILL]]), 0)
        self.totals, self.last = totals[-1], sums[-1]
        at_rows = _interpolated(rows.time_ns, run.nodes.time_ns[:count], totals)
        if not heading_known:
            self.waiting.append((rows.attitude_rad, at_rows))
            return
        for attitude_rad, earlier in self.waiting:
            turn_rad, carried_s = (at_rows[0] - earlier).T
            heading_rad = (rows.attitude_rad[0, 2] + turn_rad) % (2 * np.pi)  # An anticlockwise turn has lowered it.
            attitude_rad[:, 2] = np.where(carried_s < LONGEST_CARRY_S, heading_rad, np.nan)
        self.waiting = []


def _between_nodes(run: Run, count: int, time_ns: Array) -> tuple[Array, Array, Array, Array]:
    """The antenna's position, covariance, velocity and attitude: the strapdown's, corrected as at the nodes around."""
    nodes, trace, node_ns = slice(count), run.trace, run.nodes.time_ns[:count]
    arrived = np.searchsorted(trace.true_ns, node_ns)
    on_arrival = np.hstack(
        [
            run.smoothed_delta_e_m(nodes) - trace.position_e_m[arrived],
            run.smoothed_velocity_e_m_s(nodes) - trace.velocity_e_m_s[arrived],
            angle_of(run.smoothed_mat_eb(nodes) @ trace.mat_eb[arrived].transpose(0, 2, 1)),
        ]
    )
    after = np.searchsorted(node_ns, time_ns)
    before = np.maximum(after - 1, 0)
    left = ((node_ns[after] - time_ns) / np.maximum(node_ns[after] - node_ns[before], 1))[:, None]
    on_leaving = run.correction[:count].copy()
    on_leaving[:, :3] += run.tape.estimate[:count, s.JITTER : s.JITTER + 3]  # which the strapdown leaves out
    correction = left * on_leaving[before] + (1 - left) * on_arrival[after]
    at = np.searchsorted(trace.true_ns, time_ns)
    return (
        trace.position_e_m[at] + correction[:, :3],
        left[..., None] * run.dp[before] + (1 - left[..., None]) * run.dp[after],
        trace.velocity_e_m_s[at] + correction[:, 3:6],
        rotation(correction[:, 6:]) @ trace.mat_eb[at],
    )


def _nearest(sorted_ns: Array, time_ns: Array) -> Array:
    after = np.searchsorted(sorted_ns, time_ns).clip(max=len(sorted_ns) - 1)
    before = np.maximum(after - 1, 0)
    return np.where(time_ns - sorted_ns[before] < sorted_ns[after] - time_ns, before, after)


def _interpolated(time_ns: Array, known_ns: Array, values: Array) -> Array:
    first, last = np.searchsorted(known_ns, time_ns[[0, -1]])
    rows = slice(max(first - 1, 0), last + 1)
    return np.stack([np.interp(time_ns - time_ns[0], known_ns[rows] - time_ns[0], axis) for axis in values[rows].T], -1)
