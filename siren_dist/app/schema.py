"""The typed configuration, and its limits. The defaults are in conf/."""

import math
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from siren_dist.choices.limits import LIMITS, check_mergers, checked
from siren_dist.constants import InputError
from siren_dist.execution.settings import ClusterConfig
from siren_dist.experiments.mistakes import Mistakes

# Keys that change how a run is carried out or how far it goes, and no stored number.
RUNTIME_KEYS = ("cluster", "store", "report", "realizations", "forecast.precisions")


@dataclass
class AssumedMeasurementConfig:
    """Each is that of `measurement` unless it is given."""

    peculiar_velocity: float | None = None
    peculiar_velocity_measured: float | None = None
    lensing: float | None = None
    lensing_law: str | None = None
    viewing_angle_error: float | None = None
    vlbi: bool | None = None
    redshift_error: float | None = None


@dataclass
class LawsConfig:
    """Those of one class of mergers: each a name, or a YAML file."""

    mass_law: str | None = None
    rate_law: str | None = None


@dataclass
class FitConfig:
    effective_samples: int
    chains: int
    draws: int
    event_draws: int
    sampler: str = "importance"
    mass_law: str | None = None
    rate_law: str | None = None
    measurement: AssumedMeasurementConfig = field(default_factory=AssumedMeasurementConfig)
    bbh: LawsConfig = field(default_factory=LawsConfig)
    nsbh: LawsConfig = field(default_factory=LawsConfig)


@dataclass
class ForecastConfig:
    years: list[float]
    sky_fraction: float
    duty_cycle: float
    draw: list[str] = field(default_factory=list)
    precisions: list[float] = field(default_factory=lambda: [5.0, 2.0, 1.0])


@dataclass
class FollowUpConfig:
    max_area: float | None = None
    share: float = 1.0
    burst_redshift_share: float = 1.0


@dataclass
class MeasurementConfig:
    peculiar_velocity: float
    lensing: float
    viewing_angle_share: float
    viewing_angle_error: float
    peculiar_velocity_measured: float = 0.0
    viewing_angle_reach: float | None = None
    vlbi: bool = False
    lensing_law: str = "linear"


@dataclass
class Config:
    experiment: str
    truth: dict[str, Any]  # a number, or for a vector a list
    merger_rate: float
    waveform: str
    redshift_error: float
    measurement: MeasurementConfig
    forecast: ForecastConfig

    engine: str
    em_models: list[str]
    em_options: dict[str, Any]  # once composed: every model's name -> {_target_, options}
    priors: dict[str, Any]
    n_events: list[int]
    injections: int
    fit: FitConfig

    samples: str | None
    label: str | None
    distance_prior: str | None
    mass_prior: str | None
    events: str | None
    catalog: str | None
    catalog_columns: str | None

    realizations: int
    seed: int
    stored_samples: int
    store: str | None
    report: bool

    # The arguments of classes that check them themselves.
    network: dict[str, Any] = field(default_factory=dict)
    approximant: dict[str, Any] = field(default_factory=dict)
    counterpart: dict[str, Any] = field(default_factory=dict)
    cosmology: dict[str, Any] = field(default_factory=dict)
    rate_law: dict[str, Any] = field(default_factory=dict)
    mass_law: dict[str, Any] = field(default_factory=dict)
    cluster: ClusterConfig = field(default_factory=ClusterConfig)

    follow_up: FollowUpConfig = field(default_factory=FollowUpConfig)
    telescope: str | None = None  # the names of presets, which set other keys
    monitor: str | None = None
    mergers: str = "bright"
    budget: Mistakes = field(default_factory=Mistakes)
    sources: Any = "bns"
    bbh: LawsConfig = field(default_factory=lambda: LawsConfig("two_peaks", "madau_dickinson"))
    nsbh: LawsConfig = field(default_factory=lambda: LawsConfig("power_law", "madau_dickinson"))
    survey: Any = None  # a name, a file, or in a study's file the keys themselves
    outside: Any = None
    population: str | None = None
    population_years: float | None = None

    # These are no keys, and so have no annotation. They tell where the values came from: see app/reading.py.
    typed = frozenset[str]()  # on the command line
    given = frozenset[str]()  # those, the ones in a study's file, and any that are off their defaults
    named = frozenset[str]()  # those, and every key of a run's record
    unread = frozenset[tuple[str, str]]()  # set, and read by nothing: each with the reason
    in_sweep = False


_LIMITS: dict[str, tuple[float, float]] = LIMITS | {
    "realizations": (1, 1_000_000),
    "injections": (100, 20_000_000),
    "stored_samples": (1, 1_000_000),
    "fit.chains": (1, 64),
    "fit.event_draws": (0, 100_000),
    "forecast.precisions": (1e-3, 100),
    "budget.calibration": (-0.3, 0.3),
    "cluster.workers": (1, 10_000),
    "cluster.min_workers": (0, 10_000),
    "cluster.cores": (1, 1024),
    "cluster.start_timeout": (1, math.inf),
    "cluster.queue_lag": (0, math.inf),
}


def lookup(config: Any, key: str) -> Any:
    """A dotted key's value, or None if a mapping lacks it."""
    return reduce(
        lambda node, name: node.get(name) if isinstance(node, dict) else getattr(node, name), key.split("."), config
    )


def check_config(config: Config) -> None:
    """Refuse what is out of range. Names and priors are checked where the models are built."""
    for key, (low, high) in _LIMITS.items():
        given = lookup(config, key)
        if given == []:
            raise InputError(f"{key} is empty: give at least one value.")
        for value in given if isinstance(given, list) else [given]:
            if value is not None:
                checked(key, value, low, high)
    check_mergers(config.mergers)
    if not config.em_models:
        raise InputError("em_models is empty: give at least one model, such as em_models=gaussian.")
