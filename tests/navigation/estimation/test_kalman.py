"""The augmented filter and smoother against one dense least-squares solution."""

from dataclasses import replace

import numpy as np

from slipmend.navigation.estimation.information import estimate_of
from slipmend.navigation.estimation.kalman import ForwardPass, Measurements
from slipmend.navigation.estimation.state_space import StateSpace

NODES, SIZE, PARAMETERS = 6, 4, 3


def test_states_parameters_and_tests_equal_dense_least_squares():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(NODES, SIZE, SIZE))
    unused = dict.fromkeys(["position_ecef_m", "position_design", "velocity_ecef_m_s", "velocity_design"])
    space = StateSpace(
        time_ns=np.arange(NODES),
        transition=rng.normal(size=(NODES, SIZE, SIZE)) * np.tri(SIZE, k=1),
        offset=rng.normal(size=(NODES, SIZE)),
        process_noise=roots @ roots.transpose(0, 2, 1),
        constraint_design=rng.normal(size=(NODES, 1, SIZE)) * (np.arange(NODES) % 2)[:, None, None],
        constraint_value=rng.normal(size=(NODES, 1)),
        **unused,
    )
    seen = Measurements(rng.integers(0, NODES, 15), rng.normal(size=(15, SIZE)), rng.normal(size=(15, PARAMETERS + 1)))
    start = rng.normal(size=(SIZE, PARAMETERS + 1))

    # Each row times [all states, parameters, 1] is a residual of unit variance.
    picks = np.eye(NODES * SIZE + PARAMETERS + 1)
    states, outside = picks[: NODES * SIZE].reshape(NODES, SIZE, -1), picks[NODES * SIZE :]
    before = np.concatenate([[start @ outside], states[:-1]])
    noise = np.linalg.solve(roots, states - space.transition @ before - space.offset[:, :, None] * picks[-1])
    constraints = (space.constraint_value[:, :, None] * picks[-1] - space.constraint_design @ states)[1::2]
    observed = seen.value @ outside - np.einsum("ij,ijk->ik", seen.design, states[seen.node])
    rows = np.vstack([observed, *constraints, *noise])
    covariance = np.linalg.inv(rows[:, :-1].T @ rows[:, :-1])
    expected = -covariance @ rows[:, :-1].T @ rows[:, -1]

    parameters = estimate_of(ForwardPass(space, [seen], start).normal())
    columns = np.column_stack([np.linalg.cholesky(parameters.covariance), parameters.state])
    columns = np.vstack([columns, np.eye(PARAMETERS + 1)[-1]])
    forward = ForwardPass(space, [replace(seen, value=seen.value @ columns)], start @ columns, keep=True)
    smoothed, (tests,) = forward.smoothed()
    np.testing.assert_allclose(np.append(smoothed.state, parameters.state), expected, atol=1e-8)
    blocks = states[:, :, :-1] @ covariance @ states[:, :, :-1].transpose(0, 2, 1)
    np.testing.assert_allclose(smoothed.covariance, blocks, atol=1e-8)
    kept = ForwardPass(space, [seen], start, keep=True)
    np.testing.assert_allclose(ForwardPass(space, [seen], start).normal(), kept.normal())

    chain = rows[:, : NODES * SIZE]  # The tests take the parameters as known.
    redundancy = 1 - np.diag(chain @ np.linalg.pinv(chain))
    residuals = rows @ np.append(expected, 1)
    np.testing.assert_allclose(tests, (residuals / np.sqrt(redundancy))[:15], atol=1e-7)
    whitened = np.einsum("nji,nj->ni", roots, smoothed.adjoint)
    np.testing.assert_allclose(whitened.ravel(), residuals[-NODES * SIZE :], atol=1e-7)
