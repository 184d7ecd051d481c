"""What the validations share: a command line, studies that resume, and the printing of tables and checks.

What `show`, `add_row` and `note` print goes into the command's record (see records.py) when `verdict` is called.
"""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path

import siren_dist
from siren_dist.report.table import Table
from validation.records import write_record

UNIFORM = "ranks are uniform: the least p, times the number of tests, is over 0.01"
_printed = []  # since the last verdict
_open_tables = {}  # likewise: the rows under each title


def arguments(description, cases):
    """The command line: which of `cases` to run, how many realizations, where, and overrides for siren-dist."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--case", action="append", choices=list(cases), help="all by default")
    parser.add_argument("--realizations", type=int)
    parser.add_argument("--folder", type=Path, default=Path("results/validation"))
    parser.add_argument("overrides", nargs="*", help="for siren-dist, such as cluster.workers=1")
    args = parser.parse_args()
    args.case = args.case or list(cases)
    return args


def study(args, name, realizations, *overrides):
    """Run or resume one study, and open it."""
    store = args.folder.resolve() / f"{name}.zarr"
    size = f"realizations={args.realizations or realizations}"
    lean = ["report=false", "fit.draws=100", "injections=1000"]
    lean += ["stored_samples=2"] * {"counterpart=none", "sources=bbh"}.isdisjoint(overrides)
    with redirect_stdout(sys.stderr):
        siren_dist.run(*lean, *overrides, size, f"store={store}", *args.overrides)
    return siren_dist.open_study(store)


def note(text):
    """Print a paragraph of results."""
    print(f"{text}\n", flush=True)
    _printed.append(text)


def show(title, header, rows, left=(0,)):
    note(f"{title}\n\n{Table(title, header, rows, left=left).markdown()}".strip())


def add_row(title, cells):
    """Add a row, whose keys are the columns, to the table with this title. `verdict` prints it."""
    print(*cells.values(), sep=", ", file=sys.stderr, flush=True)
    _open_tables.setdefault(title, []).append(cells)


def formatted(names, values, spec):
    return {name: format(value, spec) for name, value in zip(names, values, strict=True)}


def tally(statistics):
    """`ok/flagged/failed` of one fit's row."""
    return "/".join(str(int(statistics[word])) for word in ("ok", "flagged", "failed"))


def verdict(checks, case=None):
    """Print each check, write the record, and return the exit status. `checks` maps a criterion to whether it holds."""
    for title, rows in _open_tables.items():
        header = list(dict.fromkeys(column for row in rows for column in row))
        show(title, header, [[str(row.get(column, "")) for column in header] for row in rows])
    _open_tables.clear()
    note("\n".join(f"- {'pass' if passed else 'FAIL'}: {text}" for text, passed in checks.items()))
    write_record(_printed, case)
    _printed.clear()
    return int(not all(checks.values()))


def each_case(cases, checks_of):
    """Give each case its own verdict and record, and return the exit status. `checks_of(case)` runs one."""
    return max(verdict(checks_of(case), case) for case in cases)
