"""Write docs/validation.md from the records in validation/tables/: `python docs/build_validation.py`."""

import ast
import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "validation.md"
INTRODUCTION = """# Validation and speed

`make test` checks each part against something independent, at a small size. The commands on this page are the long
checks. Run one from a clone, as `python -m validation.calibration`, and add `--case lvki` for one of its cases. Studies
are kept in `results/validation`, and resume.

Each command prints its tables and criteria, and exits with 1 if one is missed. At its default size it also writes them
to a record in `validation/tables/`, from which `python docs/build_validation.py` makes this page. **The links lead to
the figures.** The version is that of the package that was measured: the code may have changed since. A record with no
criterion has figures alone. One marked † holds the figures of a run that wrote no record, and was judged from those.
"""
MOST_LISTED = 6  # criteria of one command
SECTIONS = {"validation": "Validations", "benchmarks": "Benchmarks"}


@dataclass(frozen=True)
class Record:
    path: Path
    version: str
    passed: list[str]
    missed: list[str]
    is_copied: bool  # from an earlier manual, and not written by the command

    @property
    def case(self) -> str:
        return self.path.stem.partition("-")[2]

    @property
    def link(self) -> str:
        return f"[{self.case or 'table'}](../{self.path.relative_to(ROOT).as_posix()}){'†' * self.is_copied}"

    def criterion(self, check: str) -> str:
        """A check without its case and its figure in brackets, so that those of several cases read alike."""
        return re.sub(r" \([^()]*\)$", "", check.removeprefix(f"{self.case}: "))


def read_record(path: Path) -> Record:
    text = path.read_text(encoding="utf-8")
    (version,) = re.findall(r"^Version (\d[\w.]*\w)", text, re.MULTILINE)
    passed, missed = (re.findall(rf"^- {word}: (.*)", text, re.MULTILINE) for word in ("pass", "FAIL"))
    return Record(path, version, passed, missed, "copied from the manual" in text)


def commands(package: str) -> dict[str, tuple[str, list[Record]]]:
    """By module: what it checks, which is its docstring's first paragraph, and its records."""
    found = {}
    for file in sorted((ROOT / package).glob("*.py")):
        module, source = f"{package}.{file.stem}".removesuffix(".__main__"), file.read_text(encoding="utf-8")
        paths = [path for path in (ROOT / "validation" / "tables").glob("*.md") if path.stem.split("-")[0] == module]
        if paths or re.search(r"SystemExit\(\s*(verdict|each_case)\(", source):
            subject = (ast.get_docstring(ast.parse(source)) or "").partition("\n\n")[0]
            found[module] = " ".join(subject.split()), [read_record(path) for path in sorted(paths)]
    return found


def results(records: list[Record]) -> str:
    """The links to the records, grouped by version, and the criteria that they met and missed."""
    if not records:
        return "No record yet."
    versions = sorted({record.version for record in records}, reverse=True)
    groups = [f"{version}: {', '.join(r.link for r in records if r.version == version)}" for version in versions]
    lines = [f"Version {'; '.join(groups)}."]
    passed = list(dict.fromkeys(record.criterion(text) for record in records for text in record.passed))
    if passed:
        lines.append(f"Met: {'; '.join(passed) if len(passed) <= MOST_LISTED else f'{len(passed)} criteria'}.")
    lines += [f"**Missed** in {record.link}: {text}." for record in records for text in record.missed]
    return "\n  ".join(lines)


def page() -> str:
    parts = [INTRODUCTION]
    for package, title in SECTIONS.items():
        rows = [
            f"- **`{module.removeprefix('validation.')}`** {subject}\n  {results(records)}\n"
            for module, (subject, records) in commands(package).items()
        ]
        parts.append(f"## {title}\n\n{''.join(rows)}")
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
