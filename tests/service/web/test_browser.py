import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from playwright.sync_api import expect, sync_playwright

from crosstide.config.loader import with_settings
from crosstide.service.web.server import HttpServer
from tests.support.driven import SYNTHETIC
from tests.support.tools import require_tool
from tests.support.web import TODAY, TOKEN, TOMORROW, hourly_config, serving, trading_config

WALL, PHONE = {"width": 1920, "height": 1080}, {"width": 390, "height": 844}
MARKUP = '<img src=x onerror="alert(1)">'


@pytest.fixture(scope="module")
def browser():
    executable = require_tool("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture
def page(browser):
    """In a zone far from the battery's, on a clock that tests can wind on."""
    with browser.new_context(viewport=WALL, timezone_id="Asia/Tokyo") as context:
        page, faults = context.new_page(), []
        page.clock.install()
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        yield page
        assert faults == []


@pytest.fixture(scope="module")
def crowded(tmp_path_factory):
    """Four markets, a clock change, alerts, many events, and markup wherever text can go."""
    home = {"price": SYNTHETIC, "currency": "GBP", "per_eur": 0.85}
    abroad = {name: {**home, "route": ["nemo"]} for name in ("GB", MARKUP, "W" * 64)}
    config = hourly_config(markets={"BE": home, **abroad})
    with serving(tmp_path_factory.mktemp("crowded"), config, "2026-10-24 14:20") as site:
        for _ in range(8):
            site.post("/api/v1/blocks", {"floor_mwh": 1, "note": MARKUP + "W" * 400})
        site.tick_at("2026-10-24 14:20")
        site.service.store.health.source_failed("file", MARKUP, site.clock(), "bad", MARKUP)
        yield site


def refresh(page):
    page.clock.fast_forward(5000)


def test_the_essentials_fit_a_wall_even_when_crowded(page, crowded):
    page.goto(crowded.url)
    expect(page.locator(".chart")).to_have_count(12)
    for part in page.locator(".chart, .alert, .notes, .figures, #now, .wall footer").all():
        expect(part).to_be_in_viewport(ratio=1)


def test_a_phone_never_scrolls_sideways(page, crowded):
    page.set_viewport_size(PHONE)
    for path in ("/", "/?day=tomorrow"):
        page.goto(crowded.url + path)
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]


def test_users_text_stays_text_and_nothing_comes_from_outside(page, crowded):
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.goto(crowded.url)
    page.locator(".plot").first.hover()
    for place in ("#readout", "#events", ".alerts", ".charts >> nth=0"):
        expect(page.locator(place)).to_contain_text(MARKUP)
    expect(page.locator("img")).to_have_count(1)
    assert all(url.startswith(f"{crowded.url}/") for url in asked)


def test_light_and_dark(page, week):
    def red(scheme):
        page.emulate_media(color_scheme=scheme)
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(colour.removeprefix("rgb(").partition(",")[0])

    page.goto(week.url)
    assert red("dark") < 50 < 200 < red("light")


def test_the_drawing_agrees_with_the_plan(page, week):
    page.goto(week.url)
    plan = week.get("/api/v1/plans/tomorrow").json
    is_filled = "(path, [x, y]) => path.isPointInFill(new DOMPoint(x, y))"
    lane = page.locator(f"#day-{TOMORROW} .market").first

    def covers(path, hour, power_mw):
        point = [100 * (hour + 0.5) / 24, 50 - 50 * power_mw / 5.3]
        return lane.locator(f"path.{path}").evaluate(is_filled, point)

    for hour, step in enumerate(plan["steps"]):
        if abs(step["BE_mw"]) > 0.5:
            assert covers("power", hour, 0.95 * step["BE_mw"])
            assert not covers("power", hour, 1.05 * step["BE_mw"])
    assert [covers("envelope", hour, 2) for hour in (15, 16)] == [True, False]
    expect(page.locator(".now-line").first).to_have_attribute("x1", "59.72%")  # 14:20
    lane.locator(".plot").hover(position={"x": 5, "y": 5})
    expect(page.locator("#readout")).to_contain_text("00:00\N{EN DASH}01:00")
    price = plan["steps"][0]["BE_price_eur_per_mwh"]
    expect(page.locator("#readout")).to_contain_text(f"BE €/MWh{price:.2f}")


def test_earlier_days_can_be_browsed(page, week):
    page.goto(week.url)
    page.locator(".recent").get_by_text("Sun 8 Mar").click()
    page.locator("a[rel=prev]").click()
    expect(page.locator(".day h2")).to_have_text("Sat 7 Mar 2026")
    page.get_by_label("Go to").fill("2026-03-05")
    page.get_by_role("button", name="Show").click()
    expect(page.locator(".day h2")).to_have_text("Thu 5 Mar 2026")
    expect(page.locator("a[rel=prev]")).to_have_count(0)


def test_it_refreshes_in_place_and_rolls_over_at_midnight(page, site):
    page.goto(site.url)
    page.locator(f"#steps-{TODAY} summary").click()
    site.post("/api/v1/outages", {"note": "fire alarm"})
    refresh(page)
    expect(page.locator("#events")).to_contain_text("fire alarm")
    expect(page.locator(f"#steps-{TODAY} table")).to_be_visible()
    site.tick_at(f"{TOMORROW} 00:01")
    refresh(page)
    expect(page.locator(".day h2")).to_have_text(["Today Wed 11 Mar", "Tomorrow Thu 12 Mar"])
    expect(page.locator("#clock")).to_have_text("00:01")


def test_it_says_when_it_has_lost_the_daemon_and_recovers(page, week):
    with HttpServer(week.service, "127.0.0.1:0") as server:
        page.goto(server.url)
        expect(page.locator("#lost")).to_be_hidden()
    refresh(page)
    expect(page.locator("#lost")).to_contain_text("No contact with the daemon")
    expect(page.locator("#lost")).to_be_in_viewport()
    expect(page.locator(".setpoint b")).to_have_css("text-decoration-line", "line-through")
    assert page.title().startswith("NO CONTACT")
    with HttpServer(week.service, server.url.removeprefix("http://")):
        refresh(page)
        expect(page.locator("#lost")).to_be_hidden()


def test_a_protected_page_asks_for_the_token_once(page, tmp_path):
    config = hourly_config(daemon={"protect_reads": True})
    with serving(tmp_path, config, token="clé-电池") as site:
        page.goto(site.url)
        for token, answer in (("wrong", "That is not the token"), ("clé-电池", "Setpoint now")):
            page.get_by_label("API token").fill(token)
            page.get_by_role("button", name="Sign in").click()
            expect(page.locator("#page")).to_contain_text(answer)
        assert page.goto(f"{site.url}/api/v1/status").status == 200


@pytest.fixture
def desk(tmp_path):
    with serving(tmp_path / "data", trading_config(tmp_path), f"{TODAY} 07:15") as site:
        site.tick_at(f"{TODAY} 07:15")
        yield site


def sign_in_to_write(page, token=TOKEN):
    page.fill("#operator-token", token)
    page.click("#operator button")


def test_a_traders_whole_day(page, desk):
    def row(kind, name):
        return page.locator(f"#gate-{TOMORROW}-{kind}-{name}")

    def at(time):
        desk.tick_at(f"{TODAY} {time}")
        refresh(page)
        expect(page.locator("#clock")).to_have_text(time)

    def confirm(kind, name, number):
        row(kind, name).get_by_role("button", name="Submitted").click()
        expect(row(kind, name)).to_contain_text(f"revision {number} submitted")

    page.on("dialog", lambda dialog: dialog.accept())
    page.goto(desk.url)
    expect(page.locator("#gates")).to_contain_text("FCR in 45 min")
    expect(page.locator(".alerts")).to_contain_text("Nothing is submitted for FCR")
    expect(row("offers", "FCR").get_by_role("button", name="Submitted")).to_be_hidden()
    sign_in_to_write(page, "wrong")
    expect(page.locator("#said")).to_have_text("That is not the token.")
    sign_in_to_write(page)
    confirm("offers", "FCR", 1)
    expect(page.locator(".alerts")).not_to_contain_text("Nothing is submitted")

    # The revision that was downloaded is confirmed, although another comes meanwhile.
    at("10:30")
    downloaded = desk.get("/api/v1/bids/tomorrow").json["revision"]
    with page.expect_download() as download:
        row("bids", "BE").get_by_role("link", name="CSV").click()
    assert f"{TOMORROW},{downloaded}," in download.value.path().read_text()
    with page.expect_download() as download:
        row("bids", "BE").get_by_role("link", name="Nord Pool").click()
    assert download.value.suggested_filename == f"nordpool-BE-{TOMORROW}-r{downloaded}.json"
    confirm("bids", "GB", downloaded)
    cheaper = with_settings(desk.service.config, {"battery.wear_cost_eur_per_mwh": 150})
    desk.service.reconfigure(cheaper)
    at("11:00")
    page.reload()
    page.fill("#outage-note", "inverter 2")
    at("11:10")
    expect(row("bids", "GB")).to_contain_text("closed")
    confirm("bids", "BE", downloaded)
    expect(row("bids", "BE")).to_contain_text("differs")

    # A time is on the battery's clock, though this browser is in Tokyo. The note has survived.
    page.fill("#outage-start", f"{TOMORROW}T19:00")
    page.fill("#outage-end", f"{TOMORROW}T20:00")
    page.get_by_role("button", name="Declare").click()
    expect(page.locator("#events")).to_contain_text("inverter 2")
    (outage,) = desk.get("/api/v1/outages").json["outages"]
    assert (outage["start"], outage["available_mw"]) == (f"{TOMORROW}T18:00:00Z", 0)
    expect(page.locator("#said")).to_contain_text("change those orders before their gate")
    page.get_by_role("button", name="Withdraw").click()
    expect(page.locator("#events")).to_contain_text("None is declared")
    page.get_by_role("button", name="Call").click()
    expect(page.locator("#said")).to_contain_text("Refused: give floor_mwh")
    page.fill("#call-block [name=floor_mwh]", "2")
    page.get_by_role("button", name="Call").click()
    page.get_by_role("button", name="Release").click()
    expect(page.locator("#events")).to_contain_text("None is declared")

    at("13:00")
    expect(page.locator("#gates")).to_have_count(0)
    plan = desk.get("/api/v1/plans/tomorrow").json
    submitted = {"revision": downloaded, "origin": "submitted"}
    assert plan["sold"]["markets"] == {"BE": submitted, "GB": submitted}
    assert plan["bids"]["deviation_mwh"] == 0
    row("bids", "GB").get_by_role("button", name="None").click()
    expect(row("bids", "GB")).to_contain_text("none submitted")
    assert {each["actor"] for each in desk.get("/api/v1/audit").json["entries"]} == {
        "page@127.0.0.1"
    }
    page.set_viewport_size(PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    page.click("#sign-out")
    expect(page.get_by_role("button", name="Declare")).to_be_hidden()


@pytest.mark.parametrize(
    ("typed", "start", "end"),
    [
        ("2026-10-25T02:30", "+02:00", "+01:00"),
        ("2026-10-25T03:30", "+01:00", "+01:00"),
        ("2026-03-29T01:30", "+01:00", "+01:00"),
    ],
)
def test_a_time_that_comes_twice_makes_the_longer_outage(page, crowded, typed, start, end):
    page.goto(crowded.url)
    found = page.evaluate("(at) => [withOffset(at, false), withOffset(at, true)]", typed)
    assert found == [typed + start, typed + end]


def test_a_form_from_another_origin_is_refused_while_an_operator_is_signed_in(page, desk, tmp_path):
    # As plain text, this field and its value make a body of valid JSON.
    field = """<input name='{"note": "' value='"}'>"""
    form = (
        f'<form method=post enctype=text/plain action="{desk.url}/api/v1/outages">{field}<button>'
    )
    (tmp_path / "other.html").write_text(form)
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    page.goto(desk.url)
    sign_in_to_write(page)
    expect(page.locator("#sign-out")).to_be_visible()
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/other.html")
        with page.expect_response("**/outages") as reply:
            page.click("button")
        other.shutdown()
    assert reply.value.status == 401
    assert desk.get("/api/v1/outages").json == {"outages": []}
    page.goto(desk.url)
    expect(page.locator("#sign-out")).to_be_visible()
