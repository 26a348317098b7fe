import numpy as np

from slipmend.navigation.estimation.information import Constraints, eliminate, estimate_of, low_rank_root


def random_normal(rng, size):
    rows = rng.normal(size=(3 * size, size + 1))
    return rows[:, :-1].T @ rows


def test_eliminating_and_restoring_equals_one_solution():
    normal, kept = random_normal(np.random.default_rng(0), 9), np.array([7, 0, 4])
    reduced, elimination = eliminate(normal, kept)
    restored = elimination.restore(estimate_of(reduced))
    np.testing.assert_allclose(restored.covariance, np.linalg.inv(normal[:, :-1]), atol=1e-12)
    np.testing.assert_allclose(restored.state, np.linalg.solve(normal[:, :-1], normal[:, -1]), atol=1e-12)


def test_a_constraint_is_the_same_in_both_forms():
    rng = np.random.default_rng(1)
    normal, constraints = random_normal(rng, 6), Constraints(rng.normal(size=(2, 6)), np.array([3.0, -1.0]), 1e-6)
    conditioned, added = constraints.condition(estimate_of(normal)), estimate_of(normal + constraints.normal())
    np.testing.assert_allclose(constraints.rows @ conditioned.state, [3, -1], atol=1e-3)
    np.testing.assert_allclose(conditioned.state, added.state, atol=1e-8)
    np.testing.assert_allclose(conditioned.covariance, added.covariance, atol=1e-8)


def test_a_low_rank_root_drops_the_directions_that_no_row_sees_and_bounds_what_it_leaves_out():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 4)) @ rng.normal(size=(4, 12)) + 1e-3 * rng.normal(size=(40, 12))
    covariance = np.cov(rng.normal(size=(12, 30)))
    whole = design @ covariance @ design.T
    root = low_rank_root(design, covariance, 0.01)
    assert root.shape == (40, 4)
    left = np.diag(whole - root @ root.T)
    assert (left > -1e-9).all() and (left <= 0.01 * np.maximum(np.diag(whole), 1)).all()
    root = low_rank_root(design, covariance, 1e-12)
    np.testing.assert_allclose(root @ root.T, whole, atol=1e-8)
