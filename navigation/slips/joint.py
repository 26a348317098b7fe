"""The default method: all satellites and frequencies in one integer least-squares problem."""

import numpy as np

from slipmend.navigation.slips import motion
from slipmend.navigation.slips.changes import Changes, measure
from slipmend.navigation.slips.floats import Floats, Priors, float_slips
from slipmend.navigation.slips.grid import Span
from slipmend.navigation.slips.references import satellite_clocks
from slipmend.navigation.slips.scene import Answer, Scene, equation_6
from slipmend.navigation.slips.validation import Verdict, validate

# Over a shorter gap, the satellites' clocks wander less than a station's own noise.
MIN_REFERENCE_GAP_S = 4.5


def repair_jointly(scene: Scene, span: Span) -> Answer:
    grid, steps = scene.grid, scene.steps_across(span)
    changes = measure(grid, span, np.cumsum(scene.steps.windup_cycles), scene.stationary, scene.reach_ns)

    stations = scene.stations_across(span) if changes.gap_s >= MIN_REFERENCE_GAP_S else []
    clocks_m, clocks_covariance_m2, used_reference = satellite_clocks(changes, stations)
    move = motion.still() if scene.stationary else motion.inertial_move(steps.best_e_m, steps.best_dp_e_m2)
    position_e_m = grid.screened.stances.position_e_m
    guess_e_m = position_e_m[span.after] - position_e_m[span.before]
    priors = Priors(move, guess_e_m, *motion.windup(steps), clocks_m, clocks_covariance_m2)

    floats, verdict = _solve(changes, priors, span)
    return Answer(
        verdict,
        np.sqrt(equation_6(changes.gradient_e, move))[changes.owner],
        move is not None and move.inertial,
        used_reference[changes.owner],
    )


def _solve(changes: Changes, priors: Priors, span: Span) -> tuple[Floats, Verdict]:
    floats = float_slips(changes, priors)
    return floats, validate(floats.cycles, floats.covariance, span.unbroken, changes.owner)
