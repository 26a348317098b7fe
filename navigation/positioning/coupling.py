"""GNSS/INS coupling: the second pass of a vehicle that has an IMU."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from slipmend.navigation.estimation.information import Estimate
from slipmend.navigation.estimation.kalman import SmoothedStates
from slipmend.navigation.estimation.state_space import MotionModel
from slipmend.navigation.inertial.checks.lever_arm import with_lever_arm
from slipmend.navigation.inertial.grades import noise_as
from slipmend.navigation.inertial.smoothing import rows as ins
from slipmend.navigation.inertial.smoothing.error_model import InsModel
from slipmend.navigation.inertial.smoothing.interpolation import nearest_rows
from slipmend.navigation.inertial.smoothing.loose_coupling import PRECISE_M, antenna_ecef_m
from slipmend.navigation.inertial.smoothing.nominal import BATCH_NS
from slipmend.navigation.inertial.smoothing.preintegration import SampleReader
from slipmend.navigation.inertial.smoothing.self_calibration import LINEAR_RAD, calibrated_model, loose_solution
from slipmend.navigation.inertial.smoothing.solution import InsSolution, relinearised
from slipmend.navigation.inertial.update_epochs import SAME_EPOCH_NS
from slipmend.navigation.positioning.epochs.quality import with_site_errors
from slipmend.navigation.positioning.epochs.solution import MIN_SATELLITES
from slipmend.navigation.positioning.recording import RecordingSolution
from slipmend.schemas.errors import DataWarning, Warn
from slipmend.schemas.pipeline.job import Vehicle
from slipmend.schemas.records.imu import Imu, ImuCalibration
from slipmend.schemas.records.inertial import Inertial
from slipmend.schemas.records.positions import CODE, FIXED, INERTIAL, Trajectory
from slipmend.schemas.table import Array
from slipmend.schemas.time import DAY_NS, SECOND_NS

Solve = Callable[[MotionModel, Callable[[SmoothedStates], None]], RecordingSolution]

INCONSISTENT_SIGMAS = 3.0  # 3-D, between the coupled position and that of GNSS alone
TIGHT_ITERATIONS = 2  # at most
LARGEST_CONTRADICTED_SHARE = 0.2  # of the precise positions of GNSS alone; beyond it the tight solution is rejected
LARGEST_LOST_SHARE = 0.05  # of the fixed ones; beyond it the slips are those of GNSS alone
RATE_TOLERANCE = 1.05  # a sensor's own clock may be this much slower than its nominal rate

_NOT_ALIGNED = DataWarning(
    "imu_not_aligned",
    "The IMU's heading was never found, for want of a manoeuvre under GNSS, so the trajectory has none.",
    "Log a turn or a change of speed under an open sky.",
)
_LEFT_OUT = DataWarning(
    "imu_left_out",
    "The tightly coupled solution contradicts that of GNSS alone, so the INS was only fitted to the latter.",
    "Check the IMU's mounting, its clock, `grade` and `lever_arm_m`.",
)


class Coupling:
    """`alone` is the solution of GNSS alone, with a row for every epoch. `imu` can be read more than once.

    With `solve`, which solves the phases under a motion model, the coupling is tight; without, it is loose.
    """

    def __init__(
        self,
        vehicle: Vehicle,
        first_pass: ImuCalibration,
        inertial: Iterable[Inertial],
        imu: Iterable[Imu],
        alone: Trajectory,
        warn: Warn,
        solve: Solve | None = None,
    ) -> None:
        assert vehicle.imu
        self.calibration, self._imu, self._warn = first_pass, imu, warn
        self.tight: RecordingSolution | None = None  # where it is no worse than that of GNSS alone
        self._alone, self._epochs = alone.where(np.isfinite(alone.position_ecef_m[:, 0])), _relabelled(alone)
        self._model: InsModel | None = None
        fit, self._updates = None, _updates_of(self._epochs)
        if len(self._updates):
            noise = noise_as(vehicle.imu, first_pass.grade)
            fit = calibrated_model(vehicle, noise, alone.time_ns, self._updates, inertial, imu, warn)
        if fit is None or not fit.model.nominal.heading_known.any():
            warn(_NOT_ALIGNED)
        if fit is None:
            return
        self._interval_ns = fit.interval_ns
        tight = self._tightly(fit.model, solve) if solve else None
        self._model, self._solution = tight or self._loosely(fit.model)
        self._alone = self._alone[~ins.has_ins(self._model.nominal, self._alone.time_ns)]
        arm_m = self._model.lever_arm_m + self._solution.lever_arm_error_m
        arm = Estimate(arm_m, self._solution.lever_arm_covariance_m2[-1])
        self.calibration = with_lever_arm(first_pass, vehicle.imu, arm)

    @property
    def epochs(self) -> Trajectory:
        """The epochs that have a GNSS solution, with its type and quality."""
        return self._updates

    def add_site_errors(self, covariance_m2: Array) -> None:
        """The errors of the references' coordinates hold through the gaps in GNSS too."""
        self._alone = with_site_errors(self._alone, covariance_m2)
        if self._model is not None:
            is_relative = self._updates.references[nearest_rows(self._updates.time_ns, self._solution.time_ns)] > 0
            self._solution.position_covariance_m2[is_relative] += covariance_m2

    def rows(self, rate_hz: float | None) -> Iterator[Trajectory]:
        """In pieces: at the epochs and those that GNSS missed, or at `rate_hz`. With no INS, the rows of GNSS alone."""
        if self._model is None:
            yield self._alone
            return
        nominal, rate_hz = self._model.nominal, self._capped(rate_hz)
        reader, reach_ns = SampleReader(self._imu, self._model.noise), min(SAME_EPOCH_NS, 0.5e9 / (rate_hz or 1e4))
        cells = np.unique(np.append(nominal.time_ns, self._alone.time_ns) // BATCH_NS)
        for start_ns in (cells * BATCH_NS).tolist():
            if rate_hz:
                time_ns = _multiples_ns(rate_hz, int(nominal.time_ns[0]), start_ns, start_ns + BATCH_NS)
            else:
                nodes = nominal.between(start_ns, start_ns + BATCH_NS)
                time_ns = nodes.time_ns[nodes.is_epoch]
            alone = self._alone.between(start_ns, start_ns + BATCH_NS)
            rows = Trajectory.concat([self._ins_rows(time_ns, reader, reach_ns), alone])
            if len(rows):
                yield rows[np.argsort(rows.time_ns, kind="stable")] if len(alone) else rows

    def rows_at(self, time_ns: Array) -> Trajectory:
        """At those of some sorted instants that have an INS solution."""
        if self._model is None:
            return Trajectory.empty()
        reader = SampleReader(self._imu, self._model.noise)
        parts = np.split(time_ns, np.flatnonzero(np.diff(time_ns // BATCH_NS)) + 1)
        return Trajectory.concat([self._ins_rows(part, reader, 0) for part in parts])

    def _ins_rows(self, time_ns: Array, reader: SampleReader, reach_ns: float) -> Trajectory:
        assert self._model
        time_ns = time_ns[ins.has_ins(self._model.nominal, time_ns)]
        if not len(time_ns):
            return Trajectory.empty()
        states = ins.states_at(self._model, self._solution, time_ns, reader)
        return ins.trajectory_rows(states, self._epochs, self._updates, reach_ns)

    def _capped(self, rate_hz: float | None) -> float | None:
        """Rows between the IMU's samples would say nothing new, and could fill any disk."""
        if not rate_hz or rate_hz * self._interval_ns <= RATE_TOLERANCE * SECOND_NS:
            return rate_hz
        capped_hz = float(f"{SECOND_NS / self._interval_ns:.2g}")
        message = f"The rate asked for, {rate_hz:g} Hz, is above the IMU's, so the trajectory has {capped_hz:g} Hz."
        self._warn(DataWarning("rate_above_imu", message, "Ask for a lower rate."))
        return capped_hz

    def _loosely(self, model: InsModel) -> tuple[InsModel, InsSolution]:
        """A precise position stands as it was given, unless the INS agrees with it and halves its variance."""
        model, solution = loose_solution(model, self._updates)
        node, alone = np.searchsorted(solution.time_ns, self._updates.time_ns), self._updates
        alone_m2, coupled_m2 = _trace(alone.covariance_ecef_m2), _trace(solution.position_covariance_m2[node])
        kept = (alone_m2 < PRECISE_M**2) & (_contradicts(alone, solution, node) | (coupled_m2 > alone_m2 / 2))
        _put(alone[kept], solution, node[kept])
        return model, solution

    def _tightly(self, model: InsModel, solve: Solve) -> tuple[InsModel, InsSolution] | None:
        """None if the result contradicts GNSS alone. A position of GNSS alone stands where only it is fixed."""
        for iteration in range(1, TIGHT_ITERATIONS + 1):
            tight, solution = _solved(model, solve)
            if iteration == TIGHT_ITERATIONS or solution.largest_rotation_rad(model) < LINEAR_RAD:
                break
            model = relinearised(model, solution)
        alone, coupled = self._epochs, _relabelled(tight.trajectory)
        node = np.searchsorted(solution.time_ns, alone.time_ns)
        _add_unmodelled(coupled, solution, node)
        is_precise = (alone.solution != INERTIAL) & (_trace(alone.covariance_ecef_m2) < PRECISE_M**2)
        contradicted = is_precise & _contradicts(alone, solution, node)
        if contradicted.sum() > LARGEST_CONTRADICTED_SHARE * is_precise.sum() or not np.isfinite(solution.state).all():
            self._warn(_LEFT_OUT)
            return None
        kept = contradicted | ~model.nominal.has_ins[node] | ((alone.solution == FIXED) & (coupled.solution != FIXED))
        _put(alone[kept & is_precise], solution, node[kept & is_precise])
        for name, values in vars(alone[kept]).items():
            getattr(coupled, name)[kept] = values
        if (tight.trajectory.solution == FIXED).sum() >= (1 - LARGEST_LOST_SHARE) * (alone.solution == FIXED).sum():
            self.tight = tight
        self._epochs, self._updates = coupled, _updates_of(coupled)
        return model, solution


def _solved(model: InsModel, solve: Solve) -> tuple[RecordingSolution, InsSolution]:
    parts: list[InsSolution] = []
    tight = solve(_LastSpan(model), lambda states: parts.append(InsSolution.from_states(model, states)))
    return tight, InsSolution.concat(parts[::-1])


class _LastSpan:
    """The solver asks for a batch's nodes several times."""

    def __init__(self, model: InsModel) -> None:
        self.span = lru_cache(1)(model.span)


def _relabelled(epochs: Trajectory) -> Trajectory:
    """With fewer than four satellites, a position rests on the INS."""
    few = (epochs.satellites < MIN_SATELLITES) & (epochs.solution == CODE)
    solution = np.where(few | np.isnan(epochs.position_ecef_m[:, 0]), np.int8(INERTIAL), epochs.solution)
    return replace(epochs, solution=solution)


def _updates_of(epochs: Trajectory) -> Trajectory:
    return epochs.where(epochs.solution != INERTIAL)


def _trace(covariances: Array) -> Array:
    return np.asarray(np.einsum("ijj->i", covariances))


def _contradicts(alone: Trajectory, solution: InsSolution, node: Array) -> Array:
    miss_m2 = np.square(antenna_ecef_m(alone) - solution.antenna_ecef_m[node]).sum(1)
    variance_m2 = _trace(alone.covariance_ecef_m2) + _trace(solution.position_covariance_m2[node])
    return np.asarray(miss_m2 > INCONSISTENT_SIGMAS**2 * variance_m2)


def _put(rows: Trajectory, solution: InsSolution, node: Array) -> None:
    solution.antenna_ecef_m[node], solution.position_covariance_m2[node] = antenna_ecef_m(rows), rows.covariance_ecef_m2


def _add_unmodelled(coupled: Trajectory, solution: InsSolution, node: Array) -> None:
    """What the solver adds to its rows' covariances for errors that no residual shows holds between them too."""
    solved = np.flatnonzero(coupled.solution != INERTIAL)
    added_m2 = coupled.covariance_ecef_m2[solved] - solution.position_covariance_m2[node[solved]]
    usable = np.linalg.eigvalsh(added_m2)[:, 0] > 0
    if usable.any():
        solution.position_covariance_m2[:] += added_m2[usable][
            nearest_rows(coupled.time_ns[solved[usable]], solution.time_ns)
        ]


def _multiples_ns(rate_hz: float, first_ns: int, start_ns: int, end_ns: int) -> Array:
    """Counted from the first day's start, so that a float holds the times exactly enough."""
    origin_ns, step_ns = first_ns // DAY_NS * DAY_NS, 1e9 / rate_hz
    steps = np.arange((start_ns - origin_ns) // step_ns, (end_ns - origin_ns) // step_ns + 2)
    time_ns = origin_ns + np.rint(steps * step_ns).astype(np.int64)
    return np.asarray(time_ns[(time_ns >= start_ns) & (time_ns < end_ns)])
