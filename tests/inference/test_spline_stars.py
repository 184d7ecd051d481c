"""A dark event's term under the neutron stars' spline, at shapes drawn from its prior, against a dense integral."""

import numpy as np
import pytest

from siren_dist.inference.marginal.dark_event import tabulate_dark
from siren_dist.inference.marginal.dark_terms import distance_stride, log_dark_terms, pack_dark
from siren_dist.inference.model import Hypermodel
from siren_dist.inference.model_tables import Points
from siren_dist.models.population import Population
from tests.inference.channel_cases import Case
from tests.inference.test_dark_terms import dark_toy, log_dark_by_brute_force
from tests.models.test_splines import STARS, drawn


@pytest.mark.parametrize(("z", "snr"), [(0.3, 14), (0.1, 100)])
def test_a_dark_events_term_equals_brute_force(z, snr):
    case, (siren, dark, norm) = Case("gaussian", None), dark_toy(z, snr)
    p = case.p | drawn(STARS, np.random.default_rng(snr))
    shared = {"truth": p, "population": Population(masses=STARS), "follow_up": case.follow_up, "mergers": "all"}
    model, events = Hypermodel.build(case.em, **shared), [tabulate_dark(dark)]
    group = pack_dark(events, np.array([0]), distance_stride(events, model))
    ours = log_dark_terms(group, Points.of(model, {key: p[key] for key in model.priors}), False, (0, 1))[0, 0]

    def pair_pdf(heavy, lighter, _):
        return 2 * np.exp(STARS.log_star_density(heavy, p) + STARS.log_star_density(lighter, p))

    direct = log_dark_by_brute_force(siren, case, pair_pdf, p)
    assert ours + np.log(1e3 * norm) == pytest.approx(direct, abs=0.02)
