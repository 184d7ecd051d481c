"""The records that the validations write, and the page that is made from them."""

import sys
from importlib.machinery import ModuleSpec

import pytest

import siren_dist
from docs import build_validation
from validation import records, studies


def test_the_page_is_what_the_records_give():
    written = build_validation.PAGE.read_text(encoding="utf-8")
    assert written == build_validation.page(), "run: python docs/build_validation.py"


def test_every_record_is_on_the_page():
    page = build_validation.page()
    assert [path.name for path in records.FOLDER.iterdir() if f"/{path.name})" not in page] == []


@pytest.fixture
def run_validation(tmp_path, monkeypatch):
    """Runs a validation of two cases, one of which fails, as `python -m validation.toy WORDS` would."""
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", ModuleSpec("validation.toy", None))

    def checks_of(case):
        studies.show("Shifts", ["case", "shift"], [[case, "0.25"]])
        return {"the shift is small": case == "good"}

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["toy.py", *words])
        return studies.each_case(studies.arguments("", ["bad", "good"]).case, checks_of)

    return run


def test_each_case_records_its_own_table_and_outcome(run_validation, tmp_path):
    assert run_validation("--folder", "elsewhere", "cluster.workers=1") == 1
    bad, good = map(build_validation.read_record, sorted(tmp_path.iterdir()))
    assert (bad.passed, bad.missed, good.passed, good.missed) == (
        [],
        ["the shift is small"],
        ["the shift is small"],
        [],
    )
    assert good.version == siren_dist.__version__
    text = good.path.read_text()
    assert "python -m validation.toy --case good" in text and "| good | 0.25 |" in text and "| bad |" not in text


@pytest.mark.parametrize("words", [("--realizations", "2"), ("--realizations=2",), ("n_events=2",)])
def test_a_run_of_another_size_records_nothing(run_validation, tmp_path, words):
    assert run_validation("--case", "good", *words) == 0
    assert not any(tmp_path.iterdir())


def test_rows_gather_under_their_titles_once(run_validation, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["toy.py"])
    studies.add_row("Shifts", {"case": "a", "shift": 1})
    studies.add_row("Widths", {"case": "a", "width": 2})
    studies.add_row("Shifts", {"case": "b", "status": "ok"})
    for case in ("first", "second"):
        studies.verdict({"it holds": True}, case)
    first, second = (path.read_text() for path in sorted(tmp_path.iterdir()))
    assert "| a | 1 |  |\n| b |  | ok |\n\nWidths" in first and "|" not in second
