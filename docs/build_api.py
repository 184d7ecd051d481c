"""Write docs/api.md from the docstrings of everything public: `python docs/build_api.py`."""

import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import siren_dist

PAGE = Path(__file__).with_name("api.md")
# Below `siren_dist`. A class is followed by those of its methods that a user calls or writes.
LIBRARY = [
    "Model replace",
    "Survey",
    "Epoch",
    "simulate",
    "read_events",
    "open_catalog",
    "Catalog posteriors injections save",
    "Likelihood __call__ to_bilby",
    "fit",
]
RESULTS = (("Returns", "Returns "), ("Yields", "Yields "))
PUBLIC = {
    "The library": LIBRARY,
    "Running and reading": [name for name in siren_dist.__all__ if name not in {x.split()[0] for x in LIBRARY}],
    "Figures": [f"plot.{name}" for name in siren_dist.plot.__all__],
    "Statistics": [
        "report.statistics.bias_statistics",
        "report.statistics.calibration_statistics",
        "report.precision.years_to_precision",
        "report.expansion.hubble_precision",
    ],
    "Models": [
        "models.parameters.Parameter",
        "models.parameters.vector",
        "models.detection.EMModel cones max_viewing_angle",
        "models.jets.Jet edge",
        "models.detection.AngleModel log_probability",
        "models.cones.FluxCones",
        "models.cones.AngleCones",
        "models.masses.MassLaw log_density bounds_msun resolution_msun",
        "models.masses.IndependentMasses log_star_density",
        "models.black_hole_masses.BlackHoleMassLaw",
        "models.black_hole_masses.PairedMasses",
        "models.rates.RateLaw log_rate",
        "models.cosmology.Cosmology hubble_distance",
    ],
    "Samplers and batch systems": [
        "inference.samplers.base.Sampler sample",
        "inference.samplers.base.Posterior",
        "execution.batch.BatchSystem submit state cancel",
    ],
}
INTRODUCTION = """# API reference

These names are public, and keep working in later releases. `python docs/build_api.py` makes this page from their
docstrings. For the figures it shows only the first paragraph: `help(NAME)` gives the whole of any docstring. Bad input
raises `InputError`. [Your own models](extending.md) has examples of the classes.
"""


def entries() -> list[tuple[str, str, Any]]:
    """The section, the name and the object of each entry."""
    found = []
    for section, lines in PUBLIC.items():
        for name, *methods in map(str.split, lines):
            thing = pkgutil.resolve_name(f"siren_dist.{name}")
            found.append((section, f"siren_dist.{name}", thing))
            found += [(section, f"{thing.__name__}.{method}", getattr(thing, method)) for method in methods]
    return found


def sections(thing: Any) -> dict[str, str]:
    """A NumPy-style docstring by heading. The text before the first one is under ""."""
    first, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.cleandoc(thing.__doc__ or ""), flags=re.MULTILINE)
    return {"": first.strip()} | dict(zip(rest[::2], rest[1::2], strict=True))


def items(text: str) -> list[tuple[str, str, str]]:
    """The name, the type and the description of each item of a section."""
    found = re.findall(r"^(\S.*?)(?: : (.*))?$((?:\n(?: +.*)?$)*)", text, re.MULTILINE)
    return [(name, kind, " ".join(description.split())) for name, kind, description in found]


def arguments(thing: Any) -> list[inspect.Parameter]:
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return []
    return [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]


def signature(name: str, thing: Any) -> str:
    plain = [each.replace(annotation=inspect.Parameter.empty) for each in arguments(thing)]
    return name + re.sub(r"<module '(\w+)'.*?>", r"\1", str(inspect.Signature(plain)))


def full_entry(name: str, thing: Any) -> str:
    """The description, with each argument, attribute and result that has one."""
    parts = sections(thing)
    lines = [f"{'###' if name.startswith('siren_dist') else '####'} `{signature(name, thing)}`", "", parts[""], ""]
    for heading, lead in (("Parameters", ""), ("Attributes", "Attribute "), *RESULTS):
        described = [(item, text) for item, _, text in items(parts.get(heading, "")) if text]
        lines += [f"- {lead}`{item}`: {text}" for item, text in described]
    return "\n".join(lines).rstrip() + "\n"


def short_entry(name: str, thing: Any) -> str:
    summary = " ".join(sections(thing)[""].partition("\n\n")[0].split())
    return f"- `{signature(name, thing)}`: {summary}"


def page() -> str:
    parts = [INTRODUCTION]
    for section in PUBLIC:
        entry = short_entry if section == "Figures" else full_entry
        text = "\n".join(entry(name, thing) for where, name, thing in entries() if where == section)
        parts.append(f"## {section}\n\n{text.rstrip()}\n")
    return "\n".join(parts).replace("``", "`")


if __name__ == "__main__":
    PAGE.write_text(page())
