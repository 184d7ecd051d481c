"""Averages over realizations, each with its Monte Carlo error, from the `summary` group alone.

Every function keeps all dimensions but `realization`, so it serves one store and a sweep alike. Flagged
fits enter the averages: flags go with the hard catalogs, and leaving those out would bias the result.
"""

import warnings
from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

from siren_dist.constants import Array, InputError
from siren_dist.report.wording import assumptions_in_words

OUTCOMES = ("ok", "flagged", "failed", "missing")
SIGNIFICANCE = 0.01  # chance that a correct model fails any of its rank tests
CREDIBLE = 0.6827  # the mass of a "one sigma" interval
HARDLY_NARROWED = 0.8  # a parameter is unconstrained if its posterior is wider than this share of its prior


def outcomes(status: xr.DataArray) -> xr.DataArray:
    """Index into OUTCOMES of each status. A row not yet computed is missing, and an unknown word failed."""

    def index(text: object) -> int:
        if not isinstance(text, str) or not text:
            return 3
        return 0 if text == "ok" else 1 if text.startswith("flagged") else 2

    return status.copy(data=np.vectorize(index, otypes=[np.int8])(status.values))


def finished(status: xr.DataArray) -> xr.DataArray:
    """True for each fit that gave a posterior, flagged or not."""
    return outcomes(status) < 2


def count_outcomes(status: xr.DataArray) -> xr.Dataset:
    """The number of realizations that are `ok`, `flagged`, `failed` and `missing`."""
    index = outcomes(status)
    return xr.Dataset({word: (index == i).sum("realization") for i, word in enumerate(OUTCOMES)})


def free_parameters(summary: xr.Dataset) -> list[str]:
    """Names of the hyperparameters that some model fits, H0 first."""
    names = [str(key).removesuffix("_peak") for key in summary.data_vars if str(key).endswith("_peak")]
    return sorted(names, key=lambda name: (name != "H0", name.lower()))


def size_dimension(data: xr.Dataset) -> str:
    """The dimension along which catalogs grow."""
    return "years" if "years" in data.dims else "n_events"


def some_sizes(sizes: Array, most: int) -> Array:
    """At most `most` of the sizes, evenly taken, with the last; and with the first, if there is room."""
    return sizes[np.unique(np.linspace(sizes.size - 1, 0, most).round().astype(int))]


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Mean over realizations, its standard error, and the scatter between them. NaN is left out."""
    numbers = values.variable.astype(float)  # without its labels, which each operation would compare
    n = numbers.count("realization")
    mean = numbers.sum("realization") / n.where(n > 0)
    scatter = (((numbers - mean) ** 2).sum("realization") / (n - 1).where(n > 1)) ** 0.5
    labels = values.drop_vars([name for name, each in values.coords.items() if "realization" in each.dims]).coords
    labelled = partial(xr.DataArray, coords=labels, name=values.name)
    return labelled(mean), labelled(scatter / n**0.5), labelled(scatter)


def share_and_error(hit: xr.DataArray, counted: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Share of hits, and half its one-sigma Wilson interval, which does not vanish at 0 or 100%."""
    n = counted.sum("realization")
    n = n.where(n > 0)
    share = (hit & counted).sum("realization") / n
    return share, (n * share * (1 - share) + 0.25) ** 0.5 / (n + 1)


def _widths(summary: xr.Dataset, name: str) -> xr.DataArray:
    """Each finished fit's posterior width over its prior's; NaN if the summary lacks either.

    For most priors it is the ratio of standard deviations. That of a log-uniform prior is set by its last decade
    alone, so there it is the decades that the 68.3% interval spans, over 68.3% of the prior's.
    """
    used = finished(summary["status"].compute())
    if f"{name}_std" not in summary or f"{name}_prior_std" not in summary:
        return xr.full_like(used, np.nan, float)
    width = (summary[f"{name}_std"] / summary[f"{name}_prior_std"]).compute()
    if f"{name}_prior_decades" in summary:
        decades, low, high = (summary[f"{name}_{part}"].compute() for part in ("prior_decades", "low", "high"))
        in_logarithm = np.log10(high / low.where(decades.notnull())) / (CREDIBLE * decades)
        width = width.where(decades.isnull(), in_logarithm)
    return width.where(used)


def width_over_prior(summary: xr.Dataset, name: str) -> xr.DataArray:
    """How far the data narrow a parameter, as a mean over the realizations: 1 if not at all."""
    return mean_and_error(_widths(summary, name))[0]


def bias_statistics(summary: xr.Dataset, name: str = "H0") -> xr.Dataset:
    """Bias and precision of one hyperparameter.

    Parameters
    ----------
    summary : xarray.Dataset
        The group `summary` of what `open_study` gives, or what `open_sweep` gives.
    name : str
        A free hyperparameter with a simulated truth.

    Returns
    -------
    xarray.Dataset
        `shift` is the posterior's peak minus the truth and `sigma` half the 68.3% highest-density interval, in the
        parameter's unit and as `_percent` of the truth; `bias_sigma` is their ratio, taken in each realization.
        Each is a mean, with its `_error` and the `_scatter` between realizations. `coverage` is the share of
        intervals that hold the truth, `n` the number of fits averaged, and `ok`, `flagged`, `failed` and `missing`
        count them all. `width` is the posterior's over the prior's. Above 0.8 the parameter is `unconstrained`, and
        its shift, `bias_sigma` and coverage are NaN. A forecast also has its `assumptions` in words, and counts the
        `empty` catalogs, which have no siren: if they return the prior, they enter only sigma and width.
    """
    if f"{name}_bias_sigma" not in summary:
        known = [free for free in free_parameters(summary) if f"{free}_bias_sigma" in summary]
        raise InputError(f"No fit of {name} to a simulated truth here. There are: {', '.join(known) or 'none'}.")
    if f"{name}_std" in summary and f"{name}_prior_std" not in summary:
        warnings.warn(
            f"This summary lacks the prior's width, so {name} gets a bias even if the data leave it unconstrained: "
            "open the store with siren_dist.open_study.",
            stacklevel=2,
        )
    status = summary["status"].compute()
    peak, low, high, ratio = (
        summary[f"{name}_{part}"].compute().astype(float) for part in ("peak", "low", "high", "bias_sigma")
    )
    used = finished(status) & np.isfinite(ratio)
    sigma = (high - low) / 2
    shift = ratio * sigma
    truth = peak - shift  # by the definition of bias_sigma, so that a sweep's summaries are enough
    percent = 100 / abs(truth).where(abs(truth) > 1e-4 * sigma)  # NaN for a truth of zero
    result = count_outcomes(status)
    result["n"], result["width"] = used.sum("realization"), width_over_prior(summary, name)
    # Such a posterior is nearly its prior. If that is flat, a slight tilt puts the peak at one end, which is no bias.
    # All realizations are judged together, since a choice among them would bias their mean.
    result["unconstrained"] = result["width"] > HARDLY_NARROWED
    measured = used & ~result["unconstrained"]
    if "n_detected" in summary:  # a catalog with no siren gave no error to choose by, and its peak is the prior's
        measured &= ~((summary["n_detected"].compute() == 0) & (_widths(summary, name) > HARDLY_NARROWED))
    for key, values in {
        "shift": shift,
        "shift_percent": shift * percent,
        "sigma": sigma,
        "sigma_percent": sigma * percent,
        "bias_sigma": ratio,
    }.items():
        counted = values.where(used if key.startswith("sigma") else measured)
        result[key], result[f"{key}_error"], result[f"{key}_scatter"] = mean_and_error(counted)
    result["coverage"], result["coverage_error"] = share_and_error((low <= truth) & (truth <= high), measured)
    if "n_detected" in summary:
        detected = summary["n_detected"].compute().where(used)
        result["n_detected"], result["empty"] = mean_and_error(detected)[0], (detected == 0).sum("realization")
    if "assumptions" in summary:
        result["assumptions"] = assumptions_in_words(summary["assumptions"])
    return result


def _first_crossing(bias: Array, sizes: Array, level: float) -> float:
    known = np.isfinite(bias)
    bias, root = bias[known], np.sqrt(sizes[known])
    if not bias.size:
        return np.nan
    above = np.flatnonzero(bias >= level)
    if not above.size:
        return np.inf
    if above[0] == 0:
        return 0.0
    pair = slice(above[0] - 1, above[0] + 1)
    return float(np.interp(level, bias[pair], root[pair]) ** 2)


def size_at_bias(statistics: xr.Dataset, level: float) -> xr.Dataset:
    """Where the mean |shift / sigma| of `bias_statistics` first reaches `level`.

    A steady shift grows as the root of the catalog's size, so that is the variable of interpolation. `size`
    is 0 if the smallest catalog that has a bias is past the level, and infinite if the largest is not: nothing is
    extrapolated. `low` and `high` are the same for the mean moved by its Monte Carlo error.
    """
    dim = size_dimension(statistics)
    statistics = statistics.sortby(dim)
    bias, error = abs(statistics["bias_sigma"]), statistics["bias_sigma_error"]
    options = {"sizes": statistics[dim].values.astype(float), "level": level}
    return xr.Dataset(
        {
            key: xr.apply_ufunc(_first_crossing, curve, input_core_dims=[[dim]], vectorize=True, kwargs=options)
            for key, curve in {"size": bias, "low": bias + error, "high": bias - error}.items()
        }
    )


def _uniformity(ranks: Array) -> float:
    ranks = ranks[np.isfinite(ranks)]
    return float(stats.kstest(ranks, "uniform").pvalue) if ranks.size else np.nan


def ranks(summary: xr.Dataset) -> xr.DataArray:
    """Ranks of the truth in finished fits, along `parameter`: each free one, then `log_likelihood`."""
    names = [name for name in [*free_parameters(summary), "log_likelihood"] if f"{name}_rank" in summary]
    if not names:
        raise InputError("Ranks need fits of a simulated truth: use experiment=calibration.")
    stacked = xr.Dataset({name: summary[f"{name}_rank"] for name in names}).to_dataarray("parameter")
    return stacked.compute().where(finished(summary["status"]))


def calibration_statistics(
    summary: xr.Dataset, prior_std: Mapping[str, Mapping[str, float]] | None = None
) -> xr.Dataset:
    """Kolmogorov-Smirnov tests of the ranks against the uniform law.

    Parameters
    ----------
    summary : xarray.Dataset
        The group `summary` of a calibration's store.
    prior_std : mapping, optional
        Each prior's standard deviation in its parameter's unit, as ``prior_std[em_model][name]``. By default, the
        store's own.

    Returns
    -------
    xarray.Dataset
        `p` for each parameter. `p_adjusted` is `p` times the number of tests made on that model (Bonferroni), so
        that a model which should fail does not ease the test of the others. `width` is the posterior's over the
        prior's: near 1, uniform ranks show only that the prior came back.
    """
    rank = ranks(summary)
    result = count_outcomes(summary["status"])
    result["n"] = rank.count("realization")
    result["mean_rank"], result["mean_rank_error"], _ = mean_and_error(rank)
    result["p"] = xr.apply_ufunc(_uniformity, rank, input_core_dims=[["realization"]], vectorize=True)
    result["tests"] = result["p"].count(["parameter", size_dimension(summary)])
    result["p_adjusted"] = (result["p"] * result["tests"]).clip(max=1)
    if prior_std is not None:
        own = [prior_std.get(model, {}) for model in summary["em_model"].values]
        stds = {name: [each.get(name) or np.nan for each in own] for name in free_parameters(summary)}
        summary = summary.assign({f"{name}_prior_std": ("em_model", values) for name, values in stds.items()})
    widths = xr.Dataset({name: width_over_prior(summary, name) for name in rank["parameter"].values})
    result["width"] = widths.to_dataarray("parameter")
    return result
