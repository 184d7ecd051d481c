"""`structured` against the code of Salafia et al. (arXiv:2306.15488), at that code's default point.

    python -m validation.structured_bursts --grbpop PATH

PATH is a checkout of github.com/omsharansalafia/grbpop. Its own functions give the law of luminosity and peak energy,
the photon flux, and the monitor's efficiency. Its tables of fluxes, which take long to make, are not needed.
The check passes if every figure agrees within 15%.
"""

import argparse
import importlib
import sys
import types
from pathlib import Path

import numpy as np
from astropy.cosmology import Planck15
from scipy.integrate import trapezoid

from siren_dist.models.jets import StructuredJet
from siren_dist.models.parameters import default_truth
from siren_dist.models.population import Population
from validation.studies import show, verdict

FERMI_A_YEAR, FERMI_SKY = 39, 0.59
JET = StructuredJet()
ANGLES = np.append(0, np.geomspace(2e-3, np.pi / 2, 80))
LUMINOSITIES, PEAKS = np.geomspace(1e44, 1e56, 240), np.geomspace(0.1, 1e7, 80)  # the ranges of their integrals


def their_modules(folder):
    """Without the package's `__init__` and `pflux`, which load the tables of fluxes."""
    package, tables = types.ModuleType("grbpop"), types.ModuleType("grbpop.pflux")
    package.__path__, package.pflux, tables.pflux_from_L = [str(folder / "grbpop")], tables, None
    sys.modules.update({"grbpop": package, "grbpop.pflux": tables})
    vars(np).setdefault("trapz", trapezoid)  # their name for it, which NumPy has dropped
    return [importlib.import_module(f"grbpop.{name}") for name in ("Ppop", "spectrum", "pdet")]


def their_chances(population, spectrum, monitor, redshifts):
    """(redshift, angle)."""
    luminosity, peak = np.meshgrid(LUMINOSITIES, PEAKS)
    with np.errstate(all="ignore"):
        laws = np.array([population.PEpLthv(luminosity, peak, angle) * luminosity * peak for angle in ANGLES])
        chances = []
        for z in redshifts:
            distance, options = Planck15.luminosity_distance(z).cgs.value, {"Ebol_low": 0.1, "Ebol_high": 1e7}
            per_luminosity = [spectrum.photon_flux(1.0, x, -0.4, z, distance, [50, 300], **options) for x in PEAKS]
            triggers = monitor.pdet_GBM(np.outer(per_luminosity, LUMINOSITIES), peak / (1 + z))
            chances.append(trapezoid(trapezoid(laws * triggers, np.log(LUMINOSITIES)), np.log(PEAKS)))
    return np.array(chances)


def rate_for_fermi(z, shares, mergers):
    """In Gpc^-3 yr^-1 at z = 0. `mergers` is dN/dz in a year at a rate of one."""
    return FERMI_A_YEAR / FERMI_SKY / trapezoid(z * mergers * shares, np.log(z))


def compare(folder):
    modules, p = their_modules(folder), default_truth() | default_truth(JET.parameters)
    rows, z = [], np.array([0.01, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0])
    theirs, distance = their_chances(*modules, z), Planck15.luminosity_distance(z).value
    on_axis, any_angle = JET.probability(0 * z, z, distance, 2.7, p), JET.visible_share(z, distance, p)
    rows += [(f"on the axis, z = {x:g}", *pair) for x, *pair in zip(z, theirs[:, 0], on_axis, strict=True)]
    shares = trapezoid(theirs * np.sin(ANGLES), ANGLES)
    rows += [(f"over all angles, z = {x:g}", *pair) for x, *pair in zip(z, shares, any_angle, strict=True)]

    z = np.geomspace(1e-3, 10, 60)
    shares = trapezoid(their_chances(*modules, z) * np.sin(ANGLES), ANGLES)
    ours, distance = Population(), Planck15.luminosity_distance(z).value
    planck = p | {"H0": Planck15.H0.value, "Om0": Planck15.Om0}
    laws = {
        "their": modules[0].Pz(z, normalize=False) / modules[0].MD14_SFH(0.0, 4.6, 5.3, 2.2),
        "the default": np.exp(ours.log_redshift_density(z, distance, planck)) * ours.yearly_per_volume(planck),
    }
    for name, mergers in laws.items():
        pair = (rate_for_fermi(z, each, mergers) for each in (shares, JET.visible_share(z, distance, p)))
        rows.append((f"rate for {FERMI_A_YEAR} bursts a year, with {name} rate law", *pair))
    table = [[what, f"{a:.4g}", f"{b:.4g}", f"{b / a - 1:+.1%}"] for what, a, b in rows]
    show("The chance of a trigger, and the local rate in Gpc^-3 yr^-1", ["", "theirs", "ours", "difference"], table)
    return {"every figure agrees within 15%": all(abs(b / a - 1) < 0.15 for _, a, b in rows)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--grbpop", type=Path, required=True)
    raise SystemExit(verdict(compare(parser.parse_args().grbpop)))
