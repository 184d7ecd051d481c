"""The keys of `budget`. They stand apart so that the command can read its keys without loading the library."""

from dataclasses import dataclass


@dataclass
class Mistakes:
    """What each wrong fit assumes: the keys of `budget`. None leaves that fit out."""

    selection: str | None = "neglect"
    jet: str | None = "another"
    mass_law: str | None = "another"
    drift: float | None = 0.1
    peak: str | None = "weakest"
    calibration: float | None = 0.01
    peculiar_velocity: float | None = 0.0
    lensing: float | None = 0.0
    viewing_angle_offset: float | None = 2.0
