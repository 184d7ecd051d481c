import numpy as np
from scipy.special import ndtr

from siren_dist.numerics.vector_math import normal_cdfs


def test_the_normal_cdf_is_scipys_in_both_tails():
    x = np.linspace(-8, 8, 4001)
    np.testing.assert_allclose(normal_cdfs(x), ndtr(x), rtol=1e-10)
    assert (np.diff(normal_cdfs(x)) >= 0).all()
    assert normal_cdfs(np.array([-40.0, 40.0])).tolist() == normal_cdfs(np.array([-8.0, 8.0])).tolist()
