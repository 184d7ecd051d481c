"""`open_catalog`, and the store that `Catalog.save` writes. A store holds data alone, and none of a user's code."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from siren_dist import __version__
from siren_dist.choices.counterparts import Channels
from siren_dist.constants import InputError
from siren_dist.io.store.schema import Group, Meaning, Row, Static
from siren_dist.library.catalog import Catalog
from siren_dist.library.columns import Columns, no_mergers, rows_of
from siren_dist.library.model import Model
from siren_dist.library.observing import Observing, choose_approximant
from siren_dist.library.simulation import Size
from siren_dist.library.survey import Survey
from siren_dist.models.black_hole_laws import PowerLawPeak
from siren_dist.models.measurement import Measurement
from siren_dist.models.merger_classes import CLASSES
from siren_dist.models.parameters import OPTIONAL, PARAMETERS

if TYPE_CHECKING:
    import xarray as xr

    from siren_dist.library.simulated_catalog import SimulatedCatalog

_SNR_TOLERANCE, _CHECKED_SOURCES = 5e-3, 5


def write_store(path: str | os.PathLike[str], row: Row, static: Static, attributes: Mapping[str, Any]) -> Path:
    """A new store of one realization, which appears whole or not at all."""
    from siren_dist.io.store.store import Store, empty_layout

    target = Path(path).expanduser().absolute()
    if target.exists():
        raise InputError(f"{target} exists, and is left as it is: choose another path, or remove it first.")
    target.parent.mkdir(parents=True, exist_ok=True)
    holes = Model(sources=CLASSES).possible_parameters | PowerLawPeak.parameters
    meanings = {name: Meaning(each.long_name, each.units) for name, each in (PARAMETERS | OPTIONAL | holes).items()}
    store = Store(empty_layout(target, "realization", 10**12, {}), 1, meanings)
    store.set_attributes({"versions": {"siren_dist": __version__}, **attributes})
    store.create(static, lambda new: new.write_rows(0, {0: row}))
    return target


def truth_group(catalog_truth: Mapping[str, float], rates: Any, is_timeline: bool) -> Row:
    """The true values and the yearly counts, which on a timeline are by epoch."""
    truth: dict[str, Any] = {name: ((), value) for name, value in catalog_truth.items()}
    for name in rates[0] if rates else ():
        truth[name] = (("epoch",), [each[name] for each in rates]) if is_timeline else ((), rates[0][name])
    return {"truth": truth}


def sources_groups(catalog: "SimulatedCatalog") -> Row:
    """The groups `catalog` and `dark`, where they have any merger."""
    hidden, groups = ("number", *["epoch"] * (not catalog.observing.survey.is_timeline)), {}
    for group, dimension, columns in (("catalog", "event", catalog.bright), ("dark", "dark_event", catalog.dark)):
        if len(columns["arrival"]):
            shown = {name: x for name, x in columns.items() if name not in hidden}
            groups[group] = {name: ((dimension, "instrument")[: x.ndim], x) for name, x in shown.items()}
    return groups


def injections_group(found: list[Columns]) -> Static:
    """Of several selection terms, one after another."""
    if len(found) > 1:
        found = [
            each | {"selection_index": np.full(len(each["draw_density"]), float(k))} for k, each in enumerate(found)
        ]
    return {
        "injections": Group({name: (("injection",), np.concatenate([x[name] for x in found])) for name in found[0]})
    }


def save_simulated(catalog: "SimulatedCatalog", path: str | os.PathLike[str]) -> Path:
    row = truth_group(catalog.truth, catalog.rates, catalog.observing.survey.is_timeline) | sources_groups(catalog)
    extent = {name: getattr(catalog, name) for name in ("realization", "mergers", "span", "timed")}
    extent["first_number"] = float(catalog.bright["number"][0]) if catalog.n_bright else 0.0
    attributes = {"observing": catalog.observing.record(), "extent": extent}
    return write_store(path, row, injections_group(catalog.found_injections()), attributes)


def open_catalog(store: "str | os.PathLike[str] | xr.DataTree", realization: int = 0) -> Catalog:
    """The catalog of a store that the command or `Catalog.save` wrote, to be fitted with any model.

    A simulated event's data are made again from its stored source and the seed of its noise.

    Parameters
    ----------
    store : path or xarray.DataTree
        Of this release or any earlier one.
    realization : int
        Which of a study's catalogs. It comes at the largest size that was fitted.

    Returns
    -------
    Catalog

    Raises
    ------
    InputError
        If the store has no such catalog, or its network no longer gives the stored signal-to-noise ratios.
    """
    from siren_dist.io.store.opening import open_study

    tree = open_study(store) if isinstance(store, str | os.PathLike) else store
    if "truth" not in tree.children:
        from siren_dist.library.stored_events import open_real

        return open_real(tree)
    if realization not in (held := tree["truth"].dataset["realization"].values.tolist()):
        raise InputError(f"The store has no realization {realization!r}: it has 0 to {held[-1]}.")
    return _simulated(tree, realization)


def _observing_of(config: Mapping[str, Any]) -> Observing:
    """From the keys of a study, for a store that has no record of its own of how it observed."""
    recipe, forecast = config["counterpart"], config["forecast"]
    has_both, alone = isinstance(recipe.get("kilonova"), Mapping), recipe["_target_"].endswith(".Kilonova")
    follow_up = config.get("follow_up", {}) | {name: forecast[name] for name in ("sky_fraction", "duty_cycle")}
    return Observing(
        Survey(config["network"], follow_up=follow_up),
        Channels(not alone, has_both or alone),
        Measurement(redshift_error=config["redshift_error"], **config["measurement"]),
        choose_approximant(config["approximant"]),
        config["waveform"],
        config["seed"],
        {key: config[key] for key in ("counterpart", "cosmology", "mass_law", "rate_law") if key in config},
        config["stored_samples"],
        config["injections"],
    )


def stored_sources(variables: Mapping[str, np.ndarray]) -> Columns:
    """One realization's group `catalog` or `dark`, without the padding after its last merger."""
    count = int(np.isfinite(variables.get("ra", [])).sum())
    columns = {name: x[:count] for name, x in variables.items() if count and not np.isnan(x[:count]).all()}
    columns |= {
        name: np.full(count, np.nan) for name in ("viewing_angle_observed",) if name in variables.keys() - columns
    }
    if not count:
        return no_mergers()
    online: Any = columns["online"] > 0
    return {"epoch": np.zeros(count)} | columns | {"online": online}


def stored_rates(truth: Mapping[str, Any], survey: Survey) -> list[dict[str, float]]:
    """Each epoch's yearly counts, from one realization's group `truth`."""
    counts = {
        name: np.atleast_1d(x) for name, x in truth.items() if name.endswith("_per_year") and np.isfinite(x).all()
    }
    if "detections_per_year" in counts:  # the only one that a store of bursts alone is sure to have
        counts.setdefault("sirens_per_year", counts["detections_per_year"] * survey.epochs[0].follow_up.monitored_share)
    return [{name: float(x[k]) for name, x in counts.items()} for k in range(len(survey.epochs))]


def _simulated(tree: "xr.DataTree", row: int) -> "SimulatedCatalog":
    from siren_dist.library.realization import bright_arrivals
    from siren_dist.library.simulated_catalog import SimulatedCatalog

    def group(name: str) -> dict[str, np.ndarray]:
        own = tree[name].to_dataset().sel(realization=row).data_vars if name in tree.children else {}
        return {str(key): x.values for key, x in own.items()}

    attributes = {
        name: json.loads(tree.attrs[name]) for name in ("observing", "extent", "config") if name in tree.attrs
    }
    config, extent = attributes.get("config", {}), attributes.get("extent")
    observing = Observing.from_record(attributes["observing"]) if "observing" in attributes else _observing_of(config)
    values, bright, dark = group("truth"), stored_sources(group("catalog")), stored_sources(group("dark"))
    rates, count = stored_rates(values, observing.survey), len(bright["epoch"])
    truth = {name: float(x) for name, x in values.items() if not name.endswith("_per_year") and np.isfinite(x)}
    truth = {"merger_rate": config["merger_rate"]} | truth if "observing" not in attributes else truth
    if extent is None:
        extent = _extent_of_study(tree, row, config)
        if "arrival" not in bright:
            bright["arrival"] = bright_arrivals(observing.survey, rates, observing.seed, row, Size(count))[0]
        if not extent["timed"]:
            extent["span"] = 0.0, (bright if count else dark)["arrival"].max(initial=0.0)
    if count:  # a store of bursts alone need not say what saw each event
        bright = {"has_burst": np.ones(count), "has_kilonova": np.zeros(count)} | bright
    bright["number"] = extent.pop("first_number") + np.arange(count)
    injections = {str(name): x.values for name, x in tree["injections"].data_vars.items()}
    epochs = injections.pop("selection_index", np.zeros(len(injections["draw_density"])))
    found = [rows_of(injections, epochs == k) for k in range(len(rates))]
    catalog = SimulatedCatalog(observing, truth=truth, rates=rates, bright=bright, dark=dark, found=found, **extent)
    _check_instruments(observing, bright if count else dark)
    return catalog


def _extent_of_study(tree: "xr.DataTree", row: int, config: Mapping[str, Any]) -> dict[str, Any]:
    statuses = tree["summary"].dataset["status"].sel(realization=row)
    done = statuses.str.match("ok|flagged").any("em_model")
    if not done.any():
        raise InputError(
            f"Realization {row} has no catalog. Its status is: {statuses.values.flat[0] or 'not yet computed'}"
        )
    timed = "years" in done.dims
    span = 0.0, float(done["years"][done].max()) if timed else 0.0
    return {
        "realization": row,
        "mergers": config.get("mergers", "bright"),
        "span": span,
        "timed": timed,
        "first_number": 0.0,
    }


def _check_instruments(observing: Observing, sources: Columns) -> None:
    """A noise curve's file may have been edited since, and the data would then be of another network."""
    from siren_dist.gw.snr import snr_squared
    from siren_dist.gw.waveforms.waveform import get_waveform

    for k, instruments in enumerate(observing.instruments):
        network = instruments.network
        waveform = get_waveform("IMRPhenomD") if observing.sources == "bbh" else instruments.waveform
        some = rows_of(sources, np.flatnonzero(sources["epoch"] == k)[:_CHECKED_SOURCES], network.n_instruments)
        if len(some["epoch"]):
            snr = np.sqrt((snr_squared(network, waveform, some) * some["online"]).sum(axis=1))
            if not np.allclose(snr, some["snr_optimal"], _SNR_TOLERANCE):
                raise InputError(
                    f"Network {network.name} now gives a stored event an SNR of {snr[0]:.2f}, and it had "
                    f"{some['snr_optimal'][0]:.2f}: put back the noise curves that the store was made with."
                )
