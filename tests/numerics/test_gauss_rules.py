import numpy as np
import pytest

from siren_dist.numerics.gauss_rules import fill_recurrence, gauss_rules


def rule_of(x, weights, count):
    recurrence = np.empty((2, count, 1))
    total = fill_recurrence(x, weights, 0, recurrence, np.empty((2, len(x))))
    nodes, shares = gauss_rules(recurrence)
    return nodes[:, 0], total * shares[:, 0]


@pytest.mark.parametrize("count", [4, 8])
def test_a_gaussian_gives_numpys_hermite_rule(count):
    x = np.linspace(-12, 12, 481)
    nodes, weights = rule_of(x, np.exp(-(x**2) / 2) * 0.05, count)
    np.testing.assert_allclose([nodes[::-1], weights], np.polynomial.hermite_e.hermegauss(count), rtol=1e-7)


@pytest.mark.parametrize("share", [0.0, 1e-6, 0.5])
def test_a_narrow_peak_and_a_distant_one_keep_their_moments(share):
    x = np.linspace(-0.5, 1.2, 640)
    weights = (1 - share) * np.exp(-(((x - 0.25) / 0.008) ** 2) / 2) + share * np.exp(-(((x - 0.9) / 0.03) ** 2) / 2)
    nodes, shares = rule_of(x, weights, 4)
    for power in range(8):
        assert shares @ nodes**power == pytest.approx(weights @ x**power, rel=1e-6)
