import numpy as np

from siren_dist.numerics.single_precision import single_cell, single_exp


def test_exp_is_numpys():
    x = np.linspace(-79, 79, 2001, dtype=np.float32)
    np.testing.assert_allclose([single_exp(each) for each in x], np.exp(x.astype(float)), rtol=1e-5)


def test_a_cell_stays_inside_its_table():
    found = [single_cell(np.float32(position), 4) for position in (-1, 2.25, 4, 9, np.nan)]
    assert found == [(0, 0), (2, 0.25), (3, 1), (3, 1), (0, 0)]
