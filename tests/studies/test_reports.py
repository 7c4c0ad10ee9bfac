import re
from datetime import date

import pytest
from playwright.sync_api import sync_playwright

from crosstide.config.loader import load_config
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.planning.build import build_problem
from crosstide.planning.plan import plan_days
from crosstide.studies.reports.charts import by_month
from tests.support.studies import BATTERY, HOME, LIFE, TWO_MARKETS, write_market
from tests.support.tools import require_tool

# Markup, a formula for matplotlib, a reference inside SVG, and a glyph that its fonts lack.
NAME = "<img src=x onerror=f()>$\\x$ url(#a) 東"


def report(desk, *arguments, toml=TWO_MARKETS):
    path = desk.folder / "report.html"
    status, _, err = desk.command(*arguments, "--report", path, toml=toml)
    assert status == 0, err
    return path


def test_each_month_has_its_own_days_revenue_and_cycles(desk):
    write_market(desk.folder, days=35)
    (desk.folder / "home.toml").write_text(BATTERY + HOME)
    config = load_config(desk.folder / "home.toml")
    first, last = date(2030, 1, 20), date(2030, 2, 4)
    problem = build_problem(config, patient_gatherer(config, NoArchive()).gather(first, last))
    months = by_month(plan_days(problem, 0.0, config.planning.solver_options))
    assert [str(each) for each in months.index] == ["2030-01", "2030-02"]
    assert months["Revenue"].tolist() == pytest.approx([12 * 20, 4 * 20])
    assert months["Cycles"].tolist() == pytest.approx([12, 4])


def test_in_a_browser_it_stands_alone_and_names_stay_text(desk):
    path = report(desk, "backfill", toml=TWO_MARKETS.replace("markets.B", f"markets.'{NAME}'"))
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require_tool("chromium"))
        page, requests, complaints = (
            browser.new_page(viewport={"width": 390, "height": 800}),
            [],
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        titles = page.locator("figure h2").all_inner_texts()
        assert {"Revenue by month", "Cycles by month", "Dispatch"} < set(titles)
        assert f"{NAME}, EUR/MWh" in page.locator("svg text").all_text_contents()
        assert page.locator("img, script").count() == 0
        assert "earns 450 EUR in 10 days" in page.inner_text(".answer")
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert complaints == []


@pytest.mark.parametrize(
    ("arguments", "label"),
    [
        (("rent", "--rents", "0,30"), "K1: the paper's simpler planner"),
        (("blocking", "--blocked", "0.2,0.4", "--floor-share", "0"), "Calendar life rule"),
        (("reservation", "--reserved", "1"), "The last MW"),
        (("montecarlo", "--runs", "2"), "P50: 16,425"),
        (("sweep", "--set", "battery.charge_mw=1", "--set", "battery.discharge_mw=1:7:1"), "Years"),
    ],
    ids=lambda value: value[0] if isinstance(value, tuple) else "",
)
def test_answer_then_charts_then_assumptions_and_gaps(desk, arguments, label):
    html = report(desk, "study", *arguments).read_text()
    parts = (
        'class="answer"',
        "perfect foresight",
        f">{label}</text>",
        ">Assumptions<",
        "and gaps<",
    )
    places = [html.index(part) for part in parts]
    assert places == sorted(places)
    ids = re.findall(r' id="([^"]+)"', html)
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")#([\w-]+)', html)) <= set(ids)
    assert str(desk.folder) not in html


def test_a_backfill_on_forecasts_shows_its_capture_rate_and_error(desk):
    toml = BATTERY + LIFE + '[markets.BE]\nprice = { source = "synthetic" }\n'
    period = ("--from", "2025-01-01", "--to", "2025-01-02")
    html = report(desk, "backfill", *period, "--prices", "forecast", toml=toml).read_text()
    assert re.search(r"Capture rate</dt><dd><b>\d+\.\d%", html)
    assert re.search(r"Forecast error, BE</dt><dd><b>\d+\.\d EUR/MWh", html)
    assert "Planned on published prices" not in html


def test_a_chart_with_nothing_to_draw_is_left_out(desk):
    idle = BATTERY + LIFE + "wear_cost_eur_per_mwh = 500\n" + HOME
    html = report(desk, "study", "blocking", "--blocked", 0.5, toml=idle).read_text()
    titles = re.findall("<figcaption><h2>(.*?)</h2>", html)
    assert titles == ["Fee at which the block pays for itself", "Cycles of operation"]
