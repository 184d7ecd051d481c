"""Simulated catalogs whose truths are drawn from the priors: a sound fit then has uniform ranks."""

from collections.abc import Sequence

from siren_dist.experiments.bias import Bias


class Calibration(Bias):
    """Each realization's truth is one draw from the priors. None is drawn again: one that yields no event fails."""

    @property
    def drawn(self) -> Sequence[str]:
        return self.true_model.free
