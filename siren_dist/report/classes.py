"""A fit of several classes of merger: how many events are of each, and which events are in doubt."""

import numpy as np

from siren_dist.constants import Array
from siren_dist.models.merger_classes import CLASSES
from siren_dist.report.fits import Fits
from siren_dist.report.table import Table, number

WORDS = {"bns": "two neutron stars", "nsbh": "a star and a hole", "bbh": "two black holes"}
_SURE, _MOST_ROWS = 0.99, 30


def _in_order(fits: Fits, name: str, is_bright: np.ndarray) -> np.ndarray | None:
    """A variable of the groups `catalog` and `dark`, in the order of the group `classes`."""
    merged = np.empty(len(is_bright), object)
    for group, own in (("catalog", is_bright), ("dark", ~is_bright)):
        if own.any():
            if name not in fits.run.optional(group):
                return None
            merged[own] = fits.run[group][name].sel(realization=fits.realization).values[: own.sum()]
    return merged


def tables(fits: Fits) -> list[Table]:
    if not (fits.run.has("classes") and fits.models):
        return []
    group = fits.run["classes"].sel(fits.where | {"em_model": fits.reference}).compute().dropna("wave")
    chances: dict[str, Array] = {name: group[f"p_{name}"].values for name in CLASSES if f"p_{name}" in group}
    is_bright = group["has_counterpart"].values > 0
    holes, names = (_in_order(fits, name, is_bright) for name in ("black_holes", "name"))
    truth = ["simulated"] * (holes is not None)
    counts = [
        [WORDS[name], number(own.sum(), ".1f"), number(own[is_bright].sum(), ".1f")]
        + [str(np.sum(holes == CLASSES.index(name))) for _ in truth]
        for name, own in chances.items()
    ]
    note = f"Sums of each event's chance, from {fits.title} under {fits.reference}."
    found = [Table("Events by class", ["class", "events", "with a counterpart", *truth], counts, note)]
    surest = np.max([np.zeros(len(is_bright)), *chances.values()], axis=0)
    if len(doubtful := np.argsort(surest)[: min(np.sum(surest < _SURE), _MOST_ROWS)]):
        rows = [
            [str(k if names is None else names[k]), *(number(own[k], ".3f") for own in chances.values())]
            + ([] if holes is None else [WORDS[CLASSES[int(holes[k])]]])
            for k in doubtful
        ]
        note = f"Those with no class above {_SURE:.0%}, the most doubtful first. The store's group `classes` has all."
        found.append(
            Table("Events whose class is in doubt", ["event", *map(WORDS.__getitem__, chances), *truth], rows, note)
        )
    return found
