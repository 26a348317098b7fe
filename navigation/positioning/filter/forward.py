"""The forward information filter, which takes in one batch of epochs after another."""

from dataclasses import dataclass, field

import numpy as np

from slipmend.navigation.estimation.information import Elimination, eliminate, state_of
from slipmend.navigation.positioning.ambiguities.extra_bands import with_extra_bands
from slipmend.navigation.positioning.ambiguities.single_differences import Ambiguities, ambiguities_of
from slipmend.navigation.positioning.filter import states
from slipmend.navigation.positioning.filter.equations import Equations
from slipmend.navigation.positioning.filter.gauss_markov import processes_needed
from slipmend.navigation.positioning.filter.noise import StochasticModel
from slipmend.navigation.positioning.filter.outliers import OUTLIER_SIGMAS, OutlierRejector
from slipmend.navigation.positioning.filter.robust import variance_factors
from slipmend.navigation.positioning.filter.states import GaussMarkov, Layout, Prior
from slipmend.navigation.positioning.filter.variance_factors import RESOLVE_RATIO, Calibration
from slipmend.navigation.positioning.motion.chain import Chain
from slipmend.navigation.positioning.prefit.key_epochs import SPACINGS_NS
from slipmend.navigation.positioning.prefit.residuals import ARC_MEMORY_NS, PHASES, PrefitResiduals
from slipmend.schemas.table import Array

MAX_ROUNDS = 20  # of solving one batch and reweighting or rejecting its observations
MAX_CALIBRATIONS = 4
NEAR_RATIO = 4.0  # If the model changes by less than this factor, its w-tests still give robust weights.
SETTLED_WEIGHT = 0.8  # Robust weights of this mean move the solution too little to need another test.
GROSS = 20.0  # A test this many times most others is a gross outlier, which leaks into them and hides their noise.
KEY_SLACK_NS = 2 * int(SPACINGS_NS[-1])  # The filter sees arcs only at key epochs.


@dataclass(frozen=True)
class Update:
    """One batch's filter update: all that the backward pass and a second forward pass need."""

    prior: Prior
    normal: Array  # what the batch adds
    carried: Array  # the float normal equations of the states that it took over
    ambiguities: Ambiguities
    model: StochasticModel
    elimination: Elimination | None  # of the states of the batch before
    fixed_arcs: Array = field(default_factory=lambda: np.zeros(0, np.int64))  # whose constraints the filter holds


class Filter:
    def __init__(self, references_ecef_m: Array, relax_m: float, *, held: bool = False) -> None:
        """With `held`, the position is one constant."""
        self.normal = np.zeros((0, 1))
        self.rejector = OutlierRejector()
        self._references_ecef_m, self._relax_m = references_ecef_m, relax_m
        self._held = states.POSITION_STATES.tolist() if held else []
        self._last: Prior | None = None
        self._seen_ns: dict[int, int] = {}
        self._calibration = Calibration()

    def update(
        self, batch: PrefitResiduals, chain: Chain | None = None, known: StochasticModel | None = None
    ) -> Update:
        """Leaves the normal equations of the batch's states in `normal`. Slips that it finds change `batch`.

        With no `chain` each epoch's position is free. Either all batches have one, or none.
        With a `known` model, that and the batch's own robust weights are taken as they are.
        """
        self.rejector.rename(batch)
        first_ns, end_ns = batch.epochs.time_ns[[0, -1]].tolist()
        sites_ecef_m = np.vstack([batch.epochs.marker_ecef_m[-1], self._references_ecef_m])
        keys, key_epoch = batch.keys(), np.flatnonzero(batch.epochs.key_interval_s > 0)

        seen_ns = states.still_open(self._seen_ns, first_ns - KEY_SLACK_NS)
        old_processes: dict[int, GaussMarkov] = {}
        old_constants: list[int] = []
        carried, elimination, start_ns, travel_m = self.normal, None, first_ns, 0.0
        if (last := self._last) is not None:
            start_ns, travel_m = last.layout.end_ns, float(np.linalg.norm(sites_ecef_m[0] - last.sites_ecef_m[0]))
            old_processes = {n: each for n, each in last.processes.items() if first_ns - each.seen_ns <= ARC_MEMORY_NS}
            old_constants = self._held + sorted(seen_ns)
            columns = (
                last.layout.process_columns(_numbers(old_processes)),
                last.layout.constant_columns(_numbers(old_constants)),
                last.layout.motion_columns()[1],
            )
            carried, elimination = eliminate(self.normal, np.concatenate(columns))

        calibration, calibrations = self._calibration, 0
        model, robust, is_weighted = known or calibration.model, keys.rows.robust, False
        is_final, is_outdated = known is not None, True
        for rounds_left in reversed(range(MAX_ROUNDS)):
            if is_outdated:
                self._seen_ns = seen_ns | states.arcs_seen(keys)
                processes = old_processes | processes_needed(batch, self._references_ecef_m, model.slope_m_m)
                constants = _numbers([*self._held, *self._seen_ns])
                layout = Layout(_numbers(processes), constants, start_ns, end_ns, chain.states if chain else 0)
                places = (
                    np.searchsorted(layout.process, _numbers(old_processes)),
                    layout.constant_columns(_numbers(old_constants)),
                    layout.motion_columns()[0, : layout.motion_states if last else 0],
                )
                prior = Prior(layout, processes, np.concatenate(places), sites_ecef_m, travel_m, self._relax_m)
                prior_normal, earlier = prior.normal(), prior.placed(carried)
                equations = Equations(keys, layout, self._references_ecef_m, model)
            own, positions = equations.normal(robust)
            own += prior_normal + chain.normal(key_epoch, positions, layout) if chain else prior_normal
            self.normal, is_outdated = own + earlier, False
            if is_final or not rounds_left or not len(keys.rows):
                break

            state = state_of(self.normal)
            predicted = chain.predictions(key_epoch, positions.given(state), layout, state) if chain else None
            tests = equations.tested(state, OUTLIER_SIGMAS, predicted, robust).tests
            if not tests.any():
                break
            size = np.abs(tests)
            is_gross = size.max() > GROSS * max(np.quantile(size[size > 0], 0.8), 1.0)
            has_outliers = size[:, :, PHASES].max() > OUTLIER_SIGMAS
            if not is_gross and not (is_weighted and has_outliers):
                calibration = self._calibration.after(keys, layout, model, equations.noise, state, tests)
                if calibration.change > RESOLVE_RATIO and calibrations < MAX_CALIBRATIONS:
                    model, calibrations, is_weighted, is_outdated = calibration.model, calibrations + 1, False, True
                    robust = variance_factors(keys.rows, tests) if calibration.change < NEAR_RATIO else robust
                    continue
            if is_weighted and not has_outliers and not is_gross:
                break
            if has_outliers or is_gross:
                has_slips = self.rejector.reject(batch, keys, tests, is_last_round=rounds_left == 1)
                is_outdated = has_slips or is_gross
                equations.drop_rejected(keys.rows)
            robust = np.ones_like(robust) if is_gross else variance_factors(keys.rows, tests)
            is_weighted = not is_gross
            is_final = is_weighted and not has_outliers and np.mean(1 / robust[tests != 0]) > SETTLED_WEIGHT

        self._last, self._calibration = prior, calibration
        self.rejector.end_batch(states.still_open(self._seen_ns, first_ns - KEY_SLACK_NS))
        variance_m2 = (equations.noise.receiver_m2 * robust)[:, :, PHASES]
        ambiguities = ambiguities_of(keys, layout, self._references_ecef_m, variance_m2)
        return Update(
            prior, own, carried, with_extra_bands(ambiguities, batch, layout, model.slope_m_m), model, elimination
        )


def _numbers(numbers: dict[int, GaussMarkov] | list[int]) -> Array:
    return np.array(sorted(numbers), np.int64)
