import itertools

import numpy as np
import pytest

from slipmend.navigation.estimation.lambda_method import decorrelate


def random_problem(rng, size, spread=0.6):
    shape = rng.normal(size=(size, 2)) * spread
    return rng.uniform(-50, 50, size), shape @ shape.T + np.diag(rng.uniform(0.003, 0.05, size))


def brute_force(floats, covariance, reach=6):
    grid = np.rint(floats) + np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(floats))))
    norms = np.einsum("ij,ij->i", (grid - floats) @ np.linalg.inv(covariance), grid - floats)
    order = np.argsort(norms)
    return grid[order], norms[order]


@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_the_best_candidates_are_those_of_brute_force(size):
    rng = np.random.default_rng(size)
    for _ in range(25):
        floats, covariance = random_problem(rng, size)
        problem = decorrelate(floats, covariance)
        found = problem.search(count=3)
        integers, norms = brute_force(floats, covariance)
        assert found.complete
        np.testing.assert_array_equal(problem.ambiguities(found.integers), integers[:3])
        np.testing.assert_allclose(found.norms, norms[:3], rtol=1e-7)


def test_a_margin_keeps_every_candidate_within_it():
    floats, covariance = random_problem(np.random.default_rng(5), 3)
    _, norms = brute_force(floats, covariance)
    found = decorrelate(floats, covariance).search(count=200, margin=15)
    np.testing.assert_allclose(found.norms, norms[norms <= norms[0] + 15])


def test_a_large_problem_is_transformed_without_loss():
    floats, covariance = random_problem(np.random.default_rng(0), 60, spread=5)
    problem = decorrelate(floats, covariance)
    np.testing.assert_array_equal(problem.transform @ problem.inverse, np.eye(60))
    rebuilt = problem.lower * problem.variances @ problem.lower.T
    np.testing.assert_allclose(rebuilt, problem.transform @ covariance @ problem.transform.T, atol=1e-8)


def test_a_leading_part_is_searched_on_its_own_covariance():
    floats, covariance = random_problem(np.random.default_rng(7), 6)
    problem = decorrelate(floats, covariance)
    part = problem.transform[:3]
    integers, _ = brute_force(part @ floats, part @ covariance @ part.T)
    np.testing.assert_array_equal(problem.search(3).integers, integers[:2])


def test_the_success_rate_is_a_close_lower_bound():
    rng = np.random.default_rng(3)
    _, covariance = random_problem(rng, 6)
    draws = rng.multivariate_normal(np.zeros(6), covariance, 2000)
    right = np.mean([not decorrelate(draw, covariance).search(count=1).integers.any() for draw in draws])
    stated = decorrelate(draws[0], covariance).success_rates[-1]
    assert 0.3 < stated < 0.97
    assert stated - 0.025 < right < stated + 0.06


def test_a_hopeless_search_gives_up_and_says_so():
    found = decorrelate(np.full(80, 0.5), np.eye(80) * 1e-3).search()
    assert not found.complete
