"""Studies of a battery that may sell a reserve, on the market of `tests.support.studies`.

Its 1 MWh earn 20 EUR a day at home and 70 with a free link. A MW of the reserve is held all day,
and keeps 1 MWh of room empty, so it gives up all of that.
"""

import csv
import html
from datetime import date

import numpy as np
import pytest

from crosstide.config.loader import load_config
from crosstide.inputs.cache import NoArchive
from crosstide.inputs.gather import patient_gatherer
from crosstide.planning.plan import plan_days
from crosstide.replay.backfill import plannable_problem
from crosstide.studies.questions.montecarlo import YearPlanner
from crosstide.trading.reserves.market import RESERVES_NOTE
from tests.support.studies import BATTERY, FOREIGN, HOME, LIFE

DAY = ("--to", "2030-01-01", "--workers", 1)
TARGET = "[planning]\nend_soc_mwh = 0\n"
ALONE = BATTERY + LIFE + HOME + TARGET
LINKED = ALONE + FOREIGN


def reserve(price=2, name="R", max_mw=0.5, lot_mw=0.25):
    return (
        f"[reserves.{name}]\nprice = {price}\nmax_mw = {max_mw}\nlot_mw = {lot_mw}\n"
        'direction = "down"\nblock_hours = 24\nsustain_minutes = 60\n'
    )


def column(found, key):
    return [row[key] for row in found["rows"]]


def test_by_default_it_tries_whole_lots_up_to_what_the_battery_can_hold(desk):
    found = desk.study("reserves", *DAY, toml=ALONE + reserve())
    sizes_mw = np.array([0, 0.25, 0.5, 0.75, 1])
    assert column(found, "max_mw") == list(sizes_mw)
    assert column(found, "mean_held_mw") == pytest.approx(sizes_mw)
    assert column(found, "reserve_revenue_eur") == pytest.approx(48 * sizes_mw)
    assert column(found, "trading_revenue_eur") == pytest.approx(20 * (1 - sizes_mw))
    assert column(found, "cycles")[::4] == pytest.approx([1, 0])
    assert column(found, "payback_years") == pytest.approx(146_000 / 365 / (20 + 28 * sizes_mw))
    assert column(found, "break_even_eur_per_mw_h") == pytest.approx([None, *[20 / 24] * 4])
    assert found["enough_mw"] == 1
    assert "up to 1 MW of R adds 10,220 EUR a year (140.0%)" in found["answer"]
    assert "The configured 0.5 MW add 5,110 EUR" in found["answer"]


def test_a_further_mw_is_held_just_over_its_break_even_price_and_not_just_under(desk):
    worn = LINKED.replace(LIFE, "wear_cost_eur_per_mwh = 5\n")

    def study(price):
        return desk.study("reserves", *DAY, "--max-mw", "0.5,1", toml=worn + reserve(price))

    # The first half of the battery trades at home, and the second fills the link.
    prices = column(study(10), "break_even_eur_per_mw_h")[1:]
    assert prices == pytest.approx([(20 - 5) / 24, (70 - 5) / 24])
    for price, held_mw in zip(prices, (0.5, 1), strict=True):
        under, over = study(price * 0.999), study(price * 1.001)
        assert column(under, "mean_held_mw")[-1] == under["enough_mw"] == held_mw - 0.5
        assert column(over, "mean_held_mw")[-1] == held_mw
        assert column(under, "break_even_eur_per_mw_h")[-1] is None


def test_the_price_is_per_hour_held_and_not_per_hour_offered(desk):
    # Only the second of the two days has a price.
    hours = "".join(f"2030-01-02T{hour:02}:00:00Z,2\n" for hour in range(24))
    (desk.folder / "pay.csv").write_text("time,pay\n" + hours)
    toml = ALONE + reserve('{ file = "pay.csv" }')
    found = desk.study("reserves", "--to", "2030-01-02", "--max-mw", 1, "--workers", 1, toml=toml)
    keys = ("further_held_share", "further_pay_eur_per_mw_h", "break_even_eur_per_mw_h")
    assert [found["rows"][1][key] for key in keys] == pytest.approx([0.5, 2, 20 / 24])
    assert any("reserves.R.price" in each["message"] for each in found["warnings"])


def test_the_pay_of_another_reserve_is_given_up_too(desk):
    toml = ALONE + reserve(3) + reserve(2, "other", max_mw=1)
    found = desk.study("reserves", *DAY, "--reserve", "R", "--max-mw", 0.6, toml=toml)
    assert column(found, "max_mw") == [0, 0.5]
    assert column(found, "reserve_revenue_eur") == pytest.approx([48, 60])
    assert found["rows"][1]["break_even_eur_per_mw_h"] == pytest.approx(2)


def test_a_reserve_that_never_pays_is_not_worth_offering(desk):
    found = desk.study("reserves", *DAY, "--max-mw", 1, toml=ALONE + reserve(0.5))
    assert "adds nothing at any size tried" in found["answer"]


@pytest.mark.parametrize(
    ("reserves", "flags", "words"),
    [
        ("", (), "add a [reserves.<name>] table"),
        (reserve(), ("--reserve", "FCR"), "--reserve: choose from R"),
        (reserve() + reserve(name="S"), (), "--reserve: choose from R, S"),
        (reserve(), ("--max-mw", "0.1,1"), "0.1 MW is below one lot of 0.25 MW"),
        (reserve(), ("--max-mw", "0"), "give a size above 0"),
        (reserve(max_mw=2, lot_mw=2), (), "can never hold one lot of 2 MW"),
    ],
)
def test_refusals(desk, reserves, flags, words):
    assert words in desk.refusal("reserves", *flags, toml=ALONE + reserves)


@pytest.mark.parametrize(
    ("arguments", "starts"),
    [
        (
            ("reserves", "--max-mw", "1,9,10,11,43"),
            ["at 10 MW, reserves.FCR", "at 43 MW, reserves."],
        ),
        (("reserves", "--max-mw", "1"), []),
        (("sweep", "--set", "reserves.FCR.max_mw=1,10"), ["at 10 MW, reserves.FCR"]),
        (("indices",), ["reserves.FCR.max_mw is 21% of the 94 MW"]),
    ],
)
def test_it_warns_of_the_sizes_tried_that_would_move_the_price(desk, arguments, starts):
    toml = ALONE.replace("markets.A", "markets.BE") + reserve(0, "FCR", max_mw=20)
    warnings = desk.study(*arguments, *DAY, toml=toml)["warnings"]
    said = [each["message"] for each in warnings if each["code"] == "shallow_market"]
    assert [text[: len(start)] for text, start in zip(said, starts, strict=True)] == starts


def test_it_marks_the_sizes_beyond_prequalification(desk):
    toml = ALONE + reserve(500, "FCR", lot_mw=0.1)  # on a battery of 1 MW
    found = desk.study("reserves", "--max-mw", "0.8,0.9,1", *DAY, toml=toml)
    assert column(found, "is_beyond_prequalification") == [False, False, True, True]
    assert column(found, "is_large_share") == [False] * 4
    assert "more than Germany's prequalification allows" in found["answer"]
    said = [each["message"] for each in found["warnings"] if each["code"] == "prequalification"]
    assert [text.partition(",")[0] for text in said] == ["at 0.9 MW", "at 1 MW"]


def test_every_scenario_is_paid_for_its_reserve_once(desk):
    found = desk.study("scenarios", *DAY, toml=LINKED + reserve(2, max_mw=1))
    # The 48 EUR of a MW beat trading at home, but not over the link.
    assert column(found, "reserve_revenue_eur")[:3] == pytest.approx([48, 0, 24])
    # K1 values the evening at 30, so it sees no reason to trade.
    assert column(found, "revenue_eur") == pytest.approx([48, 70, 59, 48])


def test_k1_pays_for_the_generation_that_its_reserve_curtails(desk):
    site = "[markets.A]\nprice = 20\n[site]\ngeneration = 1\nexport_limit_mw = 1\n"
    abroad = FOREIGN.replace('{ file = "market.csv", column = "away" }', "20")
    upward = reserve(30).replace("down", "up").replace("minutes = 60", "minutes = 0")
    toml = BATTERY + site + TARGET + abroad + upward
    found = desk.study("scenarios", "--from", "2030-01-01", *DAY, toml=toml)
    assert column(found, "revenue_eur") == pytest.approx([0.5 * 24 * (30 - 20)] * 4)


def test_a_blocks_fee_covers_the_reserve_that_it_displaces(desk):
    flags = ("--blocked", 0.5, "--floor-share", 0)
    found = desk.study("blocking", *DAY, *flags, toml=ALONE + reserve(max_mw=1))
    assert found["rows"][1]["fee_eur_per_year"] == pytest.approx(24 * 365)


def test_a_sweep_reaches_a_reserves_price_and_size(desk):
    axes = ("--set", "reserves.R.price=0.5,2", "--set", "reserves.R.max_mw=0,1")
    found = desk.study("sweep", *DAY, *axes, toml=ALONE + reserve())
    assert column(found, "revenue_eur") == pytest.approx([20, 20, 20, 48])


def test_a_drawn_year_is_paid_for_every_day(desk):
    path = desk.folder / "runs.csv"
    found = desk.study("montecarlo", *DAY, "--runs", 2, "--csv", path, toml=ALONE + reserve())
    assert found["revenue_eur"]["p50"] == pytest.approx(34 * 365)
    assert found["reserve_revenue_eur"]["p50"] == pytest.approx(24 * 365)
    assert float(next(csv.DictReader(path.read_text().splitlines()))["reserve_revenue_eur"]) == 8760


def test_a_day_is_solved_once_for_each_starting_charge(tmp_path):
    path, days = tmp_path / "synthetic.toml", np.array([0, 1, 0, 1, 1, 0])
    market = 'initial_soc_mwh = 0.9\n[markets.GB]\nprice = { source = "synthetic" }\n'
    path.write_text(BATTERY + market + reserve(8))
    config = load_config(path)
    inputs = patient_gatherer(config, NoArchive()).gather(date(2025, 3, 1), date(2025, 3, 2))
    planner = YearPlanner(plannable_problem(config, inputs), config.planning.solver_options)
    year, plain = (
        planner.plan(days),
        plan_days(planner.problem.take_days(days), 0.9, planner.options),
    )
    assert year.dispatch.revenue_eur == pytest.approx(plain.dispatch.revenue_eur, abs=1e-6)
    assert year.problem.reserve_revenue_eur.any()
    assert len(planner.solved) == 3


def test_the_mean_that_is_held_counts_the_hours_of_a_short_day(desk):
    toml = BATTERY.replace("UTC", "Europe/Brussels") + "[markets.A]\nprice = 20\n" + reserve()
    _, out, _ = desk.command("backfill", "--from", "2025-03-30", "--to", "2025-03-30", toml=toml)
    assert ["R", "23.00", "0.50"] in [line.split() for line in out.splitlines()]


def test_drawn_years_with_no_end_target_may_be_slow(desk, monkeypatch):
    monkeypatch.setattr("crosstide.studies.cases.bench.MANY_MILP_DAYS", 364)
    for toml, is_said in ((ALONE, False), (ALONE.replace(TARGET, ""), True)):
        _, _, err = desk.command("study", "montecarlo", *DAY, "--runs", 1, toml=toml + reserve())
        assert ("fewer --runs" in err) == is_said


def test_a_long_wait_for_the_milp_is_announced(desk, monkeypatch):
    monkeypatch.setattr("crosstide.studies.cases.bench.MANY_MILP_DAYS", 1)
    for sizes, is_said in (("1", False), ("0.5,1", True)):
        arguments = ("study", "reserves", *DAY, "--max-mw", sizes)
        assert (
            "MILP for up to 2 days" in desk.command(*arguments, toml=ALONE + reserve())[2]
        ) == is_said


@pytest.mark.parametrize(
    "arguments",
    [
        ("indices",),
        ("reserves", "--max-mw", 1),
        ("rent", "--rents", 0),
        ("reservation", "--reserved", 1),
        ("montecarlo", "--runs", 1),
    ],
    ids=lambda arguments: arguments[0],
)
def test_what_is_not_modelled_is_said_once(desk, arguments):
    _, out, _ = desk.command("study", *arguments, *DAY, toml=LINKED + reserve())
    assert " ".join(out.split()).count(RESERVES_NOTE) == 1


@pytest.mark.parametrize(
    ("command", "parts"),
    [
        (
            "backfill --from 2030-01-10 --prices forecast",
            ("pay 24 EUR over those days, and trading earns 10 EUR", "<h2>R held", "for 0.5 MW"),
        ),
        ("study reserves --from 2030-01-10 --max-mw 1", (">Their break-even price<", "R.lot_mw")),
    ],
    ids=("backfill", "study"),
)
def test_a_report_gives_reserves_beside_trading(desk, command, parts):
    path = desk.folder / "report.html"
    assert desk.command(*command.split(), "--report", path, toml=ALONE + reserve())[0] == 0
    page = html.unescape(path.read_text())
    for part in (*parts, ">Trading</text>", ">Reserves</text>", RESERVES_NOTE):
        assert part in page
    assert page.count(RESERVES_NOTE) == 1
