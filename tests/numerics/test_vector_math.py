import numpy as np
import pytest
from numba.core.errors import TypingError
from scipy.special import ndtr

from siren_dist.numerics.vector_math import between, logarithms, normal_cdfs


def test_the_normal_cdf_is_scipys_in_both_tails():
    x = np.linspace(-8, 8, 4001)
    np.testing.assert_allclose(normal_cdfs(x), ndtr(x), rtol=1e-10)
    assert (np.diff(normal_cdfs(x)) >= 0).all()
    assert normal_cdfs(np.array([-40.0, 40.0])).tolist() == normal_cdfs(np.array([-8.0, 8.0])).tolist()


def test_between_is_numpys_interpolation_along_a_row():
    table = np.random.default_rng(0).normal(size=(3, 5)).astype(np.float32)
    for row, column in np.ndindex(3, 4):
        expected = np.interp(column + 0.3, np.arange(5), table[row])
        assert between(table, (row, column), 0.3) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("table", [np.ones((3, 5)), np.ones((3, 5), np.float32, order="F")])
def test_between_refuses_a_table_whose_bytes_it_would_misread(table):
    with pytest.raises(TypingError):
        between(table, (0, 0), 0.5)


def test_logarithms_are_numpys_over_the_whole_range():
    x = np.geomspace(1e-300, 1e300, 10_001)
    np.testing.assert_allclose(logarithms(x), np.log(x), rtol=1e-14, atol=1e-13)
