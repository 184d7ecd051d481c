"""The record of a validation or a benchmark: one Markdown file in validation/tables/ for each command and case.

A record holds the command, the package's version, what the command printed and the outcome of each check. Only a run
at the default size writes one. `python docs/build_validation.py` makes docs/validation.md from the records.
"""

import argparse
import sys
from pathlib import Path

from llvmlite.binding import get_host_cpu_name

import siren_dist

FOLDER = Path(__file__).with_name("tables")
# These options, and the overrides of `cluster`, say where things are. They change no result.
PLACES = ("--folder", "--results", "--python", "--samples", "--grbpop")


def write_record(blocks: list[str], case: str | None = None) -> None:
    """Write the running command's record, unless its command line changed the work. `case` is by default --case."""
    spec = sys.modules["__main__"].__spec__
    module = spec.name.removesuffix(".__main__") if spec else ""
    if module.partition(".")[0] not in ("validation", "benchmarks"):
        return
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for option in ("--case", *PLACES):
        parser.add_argument(option, action="append", default=[])
    given, others = parser.parse_known_args()
    cases = [case] if case else given.case
    if len(cases) > 1 or not all(word.startswith("cluster.") for word in others):
        print("No record is written: this run is not of the default size.", file=sys.stderr)
        return
    heading = f"# `{' --case '.join([f'python -m {module}', *cases])}`"
    version = f"Version {siren_dist.__version__}, on a `{get_host_cpu_name()}` processor."
    path = FOLDER / f"{'-'.join([module, *cases])}.md"
    path.write_text("\n\n".join([heading, version, *blocks]) + "\n", encoding="utf-8")
    print(f"Wrote {path}. Now run `python docs/build_validation.py`.", file=sys.stderr)
