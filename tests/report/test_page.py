"""The report of each experiment, from synthetic stores, and the page as a browser reads it."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest
import xarray as xr

from siren_dist.constants import InputError
from siren_dist.report import paper_figures, style, write_report
from siren_dist.report.event_figures import event_samples
from siren_dist.report.run import Run, em_model
from siren_dist.report.table import Table
from tests.report import synthetic

NAMES = ['<b id="x">GW</b> & "co"', "$\\frac{$ _é/../星\x1b[2J"]
TAGS = "html head meta title style body h1 h2 h3 p nav a div table thead tbody tr th td figure img figcaption"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def report(groups, folder):
    text = write_report(synthetic.tree(groups), folder)
    return text, Page((folder / "report.html").read_text("utf-8"))


@pytest.fixture(scope="module", autouse=True)
def coarse_figures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(style._SETTINGS, "savefig.dpi", 60)
        yield


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    groups = synthetic.with_events(synthetic.study("events", 1, (2,)), NAMES)
    del groups["truth"]
    folder = tmp_path_factory.mktemp("real")
    return groups, folder, *report(groups, folder)


def test_study_report(tmp_path):
    groups = synthetic.study()
    groups["summary"]["status"][0, 1, :3] = ["failed: <i>no</i> particles", "flagged: few samples", ""]
    settings = dict(matplotlib.rcParams)
    text, page = report(groups, tmp_path)
    assert re.search(r"neglect +10 .* 17 +1 +1 +1\n", text)
    assert "Of 120 fits: 1 flagged, 1 failed, 1 missing." in text and "summary/traceback" in text
    assert re.search(r"\n50 +25\.0 \+- 3\.5 +62\.5 \+- 8\.8\n", text)  # 2 a year, of which 40% are watched
    assert {
        "failed: <i>no</i> particles",
        "Bias of theta_core [deg]",
        "Bayes factors against gaussian",
    } <= set(page.texts)
    assert page.tags.count("img") == 4 and all(link.startswith(("#", "data:")) for link in page.links)
    assert (tmp_path / "H0_bias.pdf").read_bytes().startswith(b"%PDF")
    assert dict(matplotlib.rcParams) == settings


@pytest.mark.parametrize("experiment", ["bias", "calibration", "paper", "events"])
def test_a_store_with_no_finished_fit(experiment, tmp_path):
    groups = synthetic.study(experiment, 2)
    groups["summary"] = groups["summary"][["status"]]
    groups["summary"]["status"][:] = ["", "failed: out of luck"]
    text, page = report({name: groups[name] for name in ("/", "summary")}, tmp_path)
    assert "6 failed, 6 missing" in text and "failed: out of luck" in page.texts
    with pytest.raises(InputError, match="no result yet"):
        report({"/": groups["/"]}, tmp_path)


def test_forecast_runs_along_years(tmp_path):
    groups = synthetic.study("forecast")
    groups["summary"]["n_detected"] = xr.full_like(groups["summary"]["ess"], 7.0)
    for name in ("summary", "posterior"):
        groups[name] = groups[name].rename(n_events="years").assign_coords(years=[0.5, 1.0, 4.0])
    text, _ = report(groups, tmp_path)
    assert re.search(r"model +years +events", text) and re.search(r"neglect +0\.5 +7\.0 ", text)


def test_a_short_wait_keeps_its_digits(tmp_path):
    groups = synthetic.study("bias")
    groups["truth"]["detections_per_year"] *= 100
    assert re.search(r"\n50 +0\.250 \+- 0\.035 ", report(groups, tmp_path)[0])


def test_calibration_report(tmp_path):
    text, page = report(synthetic.study("calibration", 100, draws=30), tmp_path)
    assert re.search(r"neglect +H0 .* 0.20 to 0.04 .* FAIL\n", text) and re.search(
        r"gaussian +log_likelihood .* pass\n", text
    )
    assert page.tags.count("img") == 4


def test_posteriors_report_counts_every_source(tmp_path):
    groups = synthetic.with_events(synthetic.study("posteriors", 1, (4,)))
    groups["events"]["luminosity_distance"][0, 1:] = np.nan
    status = np.array([["ok", "undetected: faint", "failed: negative mass", ""]], object)
    groups["summary"] = xr.Dataset({"status": (synthetic.EVENT, status)})
    text, page = report({name: groups[name] for name in ("/", "summary", "catalog", "events")}, tmp_path)
    assert dict(re.findall(r"(\w+) +(\d+)", text)) == dict.fromkeys(["ok", "undetected", "failed", "missing"], "1")
    assert page.texts.count("failed: negative mass") == 2 and page.tags.count("img") == 1


def test_real_events_print_h0_and_angles_with_and_without_selection(real):
    groups, _, text, _ = real
    for model, peak in zip(synthetic.RECIPES, groups["summary"]["H0_peak"].values.ravel(), strict=True):
        assert re.search(rf"{model} +2 +{peak:.1f} \({peak - 50**0.5:.1f} to", text)
    medians = re.search(r'"co" +[\d.]+ \(.*?\) +([\d.]+) \(.*?\) +([\d.]+) \(', text).groups()
    np.testing.assert_allclose(np.array(medians, float), [30, 5], rtol=0.1)


def test_names_stay_text(real):
    _, folder, text, page = real
    assert NAMES[0] in page.texts and set(page.tags) <= {*TAGS.split(), "details", "summary"}
    assert "\x1b" not in text and "\\x1b[2J" in text
    assert all(re.fullmatch(r"\w+\.(png|pdf|html)", path.name, re.ASCII) for path in folder.iterdir())
    assert (folder / "mixture_2.png").exists()
    assert Table("", ["a"], [["x|<b>*"]]).markdown().endswith(r"| x\|\<b>\* |")


@pytest.mark.system
def test_page_in_a_browser(real, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not browser:
        pytest.skip("Chromium is not on the PATH")
    alone = shutil.copy(real[1] / "report.html", tmp_path)  # away from its figures
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom enable-logging=stderr"
    flags += " no-sandbox" if os.geteuid() == 0 else ""
    command = [browser, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    done = subprocess.run([*command, f"file://{alone}"], capture_output=True, encoding="utf-8", timeout=120)
    shown = Page(done.stdout)
    assert NAMES[0] in shown.texts and "b" not in shown.tags
    assert shown.tags.count("img") == real[3].tags.count("img") == 8
    assert "CONSOLE" not in done.stderr  # where a blocked or broken resource is logged


def test_weighted_and_padded_samples():
    distance = np.append(np.linspace(0, 1, 1001)[1:], np.nan)[None, None]
    dims = ("realization", "event", "sample")
    columns = {"luminosity_distance": distance, "theta_jn": np.pi - 0 * distance, "weight": distance}
    samples = event_samples(xr.Dataset({k: (dims, v) for k, v in columns.items()}, {"realization": [0]}), 0, 0)
    assert samples["luminosity_distance"].mean() == pytest.approx(2 / 3, abs=0.002)
    assert (samples["viewing_angle"] == 0).all()


def test_the_true_cone_in_figure_4_is_the_papers():
    run = Run(synthetic.tree(synthetic.with_events(synthetic.study("paper", 2, (2, 10)))))
    redshift, angle = paper_figures.angle_redshift(run, "gaussian").axes[0].lines[0].get_data()
    # At z = 0.1, d_L = 460.3 Mpc, and 3.27 sqrt(2 ln(A0 / (4 pi d_L^2 F_th))) = 11.58 deg.
    assert np.interp(0.1, redshift, angle) == pytest.approx(11.58, abs=0.01)


def test_a_store_cannot_name_anything_but_an_em_model(tmp_path):
    assert em_model({"_target_": "os.mkdir", "path": str(tmp_path / "made")}) is None
    assert em_model({"_target_": "not_installed.Jet"}) is None
    assert not (tmp_path / "made").exists()
    with pytest.raises(InputError, match="not a siren_dist store"):
        write_report(xr.DataTree(), tmp_path)
