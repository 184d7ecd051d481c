"""Real events in the form that the store takes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from siren_dist.constants import Array
from siren_dist.experiments.real_census import dark_table
from siren_dist.experiments.real_inputs import RealSiren
from siren_dist.io.store.schema import Variable


def padded(rows: Sequence[Mapping[str, Array]], dimension: str) -> dict[str, Variable]:
    """Each column by event, with NaN after an event's last value."""
    length = max(len(values) for row in rows for values in row.values())
    table = {name: np.full((len(rows), length), np.nan) for name in rows[0]}
    for position, row in enumerate(rows):
        for name, values in row.items():
            table[name][position, : len(values)] = values
    return {name: (("event", dimension), values) for name, values in table.items()}


def table(rows: Sequence[Mapping[str, Any]], dimension: str) -> dict[str, Variable]:
    """One text or number of each name for each event."""
    return {
        name: ((dimension,), np.array([row[name] for row in rows], object if isinstance(first, str) else float))
        for name, first in rows[0].items()
    }


def bright_columns(real: RealSiren) -> dict[str, float]:
    siren = real.siren
    return {
        "redshift_observed": real.event.redshift,
        "redshift_error": siren.redshift_error,
        "peculiar_velocity_measured": real.event.peculiar_velocity_measured,
        "viewing_angle_observed": siren.viewing_angle,
        "viewing_angle_error": siren.viewing_angle_error,
        "viewing_angle_distance": siren.viewing_angle_distance,
        "has_burst": siren.sighting.burst,
        "has_kilonova": siren.sighting.kilonova,
    }


def dark_columns(real: RealSiren) -> dict[str, float]:
    return {"searched": real.siren.sighting.localised} | dark_table(real.siren).distances()
