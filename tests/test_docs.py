"""Run the commands and snippets of the README and the manual, at small sizes.

Each page has an empty folder, with the files of $SIREN_DATA linked into it, and its blocks run in order:

- `python` blocks share one namespace.
- In `bash` blocks, a `siren-dist` line is shrunk. A page's first three, and those that name their store, are run;
  the others, and all for a batch system, are checked by a dry run. Scripts in analysis/ are run. For `python -m`,
  `make` and jobs/, the target must exist.
- `<!-- file: NAME -->` before a block writes it to that file, and `<!-- not run -->` skips it.
"""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import ROOT, environment

PAGES = [path for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))) if path.exists()]
BLOCK = re.compile(r"(?:<!-- (not run|file: [^\n]+?) -->\s*)?^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PROGRAMS = re.compile(r"^(?:\w+=\S+\s+)*(?:\.venv/bin/)?(siren-dist|python3?|make|sbatch|qsub|bash)\s?(.*)")
DATA_FILE = re.compile(r"GW170817_GWTC|gw170817_(?:bilby|pesummary)|posterior_samples\.dat")
# A page's Python runs as one script, which calls this for each command among its blocks.
PREAMBLE = """
import subprocess, sys
import siren_dist
from siren_dist.app.commands import run
from siren_dist.app.cli import main
from tests.test_docs import shrunk

siren_dist.run = lambda *words, **options: run(*shrunk(words), **options)

def command(program, words):
    print("$", program, *words, flush=True)
    code = main(words) if program == "siren-dist" else subprocess.run([sys.executable, *words]).returncode
    assert code == 0, (program, words)

page = {"__name__": "__main__"}
"""


def shrunk(words):
    given = dict(word.split("=", 1) for word in words if "=" in word)
    experiment = given.get("experiment", "bias")
    small = ["cluster.dashboard=null"]
    if given.get("cluster", "local") == "local":
        small.append("cluster.workers=1")
    if experiment not in ("gw170817", "events", "posteriors"):
        small += ["realizations=2", "injections=20000", "fit.effective_samples=600"]
    sizes = re.findall(r"\d+", given.get("n_events", ""))
    if sizes and max(map(int, sizes)) > 50:
        small.append("n_events=[2,50]")
    if given.get("experiment") == "forecast" and "network" in given:
        small.append("forecast.years=[0.1,0.2]")
    return [*words, *small]


def steps_of(line, count):
    """The Python that carries out one line of a shell block."""
    if not (match := PROGRAMS.match(line.strip())):
        return []
    program, words = match[1], shlex.split(match[2], comments=True)
    if program == "siren-dist":
        if words[:1] != ["report"] and not {"--help", "--version"} & set(words):
            named = any(word.startswith(("store=", "hydra.sweep.dir=")) for word in words)
            remote = any(re.fullmatch("cluster=(slurm|pbs|existing)", word) for word in words)
            costly = "engine=joint" in words and not named
            dry = remote or costly or not (named or next(count) < 3)
            words = shrunk(words) + ["cluster.dry_run=true"] * dry
        return [] if {"--help", "--version"} & set(words) else [f"command('siren-dist', {words})"]
    if program == "make":
        targets = [word for word in words if "=" not in word]
        assert all(f"\n{target}:" in (ROOT / "Makefile").read_text() for target in targets), line
    elif words[:1] == ["-m"] and program.startswith("python"):
        assert importlib.util.find_spec(words[1]), line
    elif program.startswith("python") and words and words[0].startswith("analysis/"):
        return [f"command('python', {[str(ROOT / words[0]), *words[1:]]})"]
    else:
        assert all((ROOT / word).exists() for word in words if word.startswith(("jobs/", "tests/"))), line
    return []


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs(page, tmp_path):
    steps, count = [], iter(range(1000))
    for note, language, text in BLOCK.findall(page.read_text()):
        if note.startswith("file: "):
            steps.append(f"open({note.removeprefix('file: ')!r}, 'w').write({text!r})")
        elif not note and language == "python":
            steps.append(f"exec(compile({text!r}, {page.name!r}, 'exec'), page)")
        elif not note and language in ("bash", "sh"):
            steps += [step for line in text.replace("\\\n", " ").splitlines() for step in steps_of(line, count)]
    data = Path(os.environ.get("SIREN_DATA", tmp_path / "absent")).resolve()
    if data.is_dir():
        for file in data.iterdir():
            (tmp_path / file.name).symlink_to(file)
    elif any(map(DATA_FILE.search, steps)):
        pytest.skip("the page needs the GW170817 samples, from the folder in SIREN_DATA")
    if steps:
        (tmp_path / "page_script.py").write_text(PREAMBLE + "\n".join(steps))
        options = {"cwd": tmp_path, "env": environment(tmp_path), "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, "page_script.py"], timeout=900, **options)
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]


@pytest.mark.manual
def test_the_tutorial_runs_and_its_two_samplers_agree(tmp_path, monkeypatch):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    monkeypatch.delenv("MPLBACKEND", raising=False)  # so that Jupyter shows figures as it does for a user
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = re.findall(r"H0 = (\S+) \+- (\S+)", "".join(output.get("text", "") for output in outputs))
    (ours, width), (theirs, _) = ([float(number) for number in pair] for pair in printed)
    assert abs(ours - theirs) < 0.4 * width
    assert sum("image/png" in output.get("data", ()) for output in outputs) == 4
    assert not any(tmp_path.iterdir())


def anchors(page):
    """Those that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", page.read_text())):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_pages_that_the_source_names_exist():
    sources = "".join(path.read_text() for path in (ROOT / "siren_dist").rglob("*.py"))
    assert [name for name in re.findall(r"docs/[\w-]+\.md", sources) if not (ROOT / name).exists()] == []
