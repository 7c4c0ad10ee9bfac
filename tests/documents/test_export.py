"""Sheets handed to an exchange. The orders are cleared here, by rules that share no code."""

import csv
import io
import json
from collections import defaultdict
from datetime import UTC, datetime

import pytest

from crosstide.cli.main import main
from tests.support.groups import seconds
from tests.support.market_history import day, synthetic_series, write_files
from tests.support.plans import run_json

DAY = day(20)
CONFIG = """
timezone = "Europe/Brussels"
battery = {capacity_mwh = 10, charge_mw = 5, discharge_mw = 5, charge_efficiency = 0.9}
links.nemo = {capacity_mw = 1000, efficiency = 0.975, flow = 0}
[markets.BE]
price = {file = "be.csv"}
lot_mw = 0.1
exclusive_groups = 3
[markets.GB]
price = {file = "gb.csv"}
currency = "GBP"
per_eur = 0.85
route = ["nemo"]
product_minutes = 60
lot_mw = 0.1
exclusive_groups = 1
"""
IDS = """
[orders.BE]
portfolio = "=P1"
auction_id = "CWE-{auction_day}"
contract_id = "CWE-{day}-{number2}"
contract_minutes = 15
[orders.GB]
portfolio = "P2"
area = "UK"
auction_id = "N2EX-{auction_day}"
contract_id = "N2EX-{day}-{number}"
"""
START_S = seconds(f"{DAY}T00:00+01:00")


class Folder:
    def __init__(self, path):
        self.path, self.sheet = path, path / "sheets" / f"{DAY}.json"
        self.series = {"be": synthetic_series(21, 15)["be"], "gb": synthetic_series(21)["gb"]}
        write_files(path, self.series)

    def options(self, tables=IDS):
        (self.path / "c.toml").write_text(CONFIG + tables)
        return ["--config", str(self.path / "c.toml"), "--data-dir", str(self.path / "data")]

    def export(self, *more, tables=IDS):
        return [
            "bids",
            "export",
            "--sheet",
            str(self.sheet),
            *self.options(tables),
            *map(str, more),
        ]

    def listing(self, auctions):
        (self.path / "listing.json").write_text(json.dumps(auctions))
        return "--listing", self.path / "listing.json"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = Folder(tmp_path_factory.mktemp("export"))
    period = ["--from", str(DAY), "--prices", "forecast", "--csv", str(folder.path / "steps.csv")]
    assert main(["backfill", *folder.options(), *period, "--bids", str(folder.sheet.parent)]) == 0
    rows = csv.DictReader((folder.path / "steps.csv").read_text().splitlines())
    folder.settled_eur = sum(float(row["revenue_eur"]) for row in rows)
    return folder


def contracts(prefix, minutes):
    def text(number):
        return f"{datetime.fromtimestamp(START_S + number * minutes * 60, UTC):%FT%TZ}"

    return [
        {"id": f"{prefix}-{n + 1}", "deliveryStart": text(n), "deliveryEnd": text(n + 1)}
        for n in range(1440 // minutes)
    ]


def auctions(be_minutes=(15, 60), highest=4000):
    """Synthetic, in the two shapes that Nord Pool's API gives."""
    of_be = [each for minutes in be_minutes for each in contracts(f"M{minutes}", minutes)]
    return [
        {
            "id": "SDAC",
            "currencies": [{"currencyCode": "EUR", "minPrice": -600, "maxPrice": highest}],
            "contracts": [
                {"areaCode": "NL", "contracts": []},
                {"areaCode": "BE", "contracts": of_be},
            ],
            "portfolios": [
                {"name": "Dutch", "currency": "EUR", "areas": [{"code": "NL"}]},
                {"name": "Ours", "currency": "EUR", "areas": [{"code": "BE"}]},
            ],
        },
        {
            "Id": "N2EX",
            "Currencies": [{"CurrencyCode": "GBP", "MinPrice": -500, "MaxPrice": 6000}],
            "Contracts": contracts("UK", 60),
            "Portfolios": [{"Name": "British", "Currency": "GBP", "Areas": [{"Code": "UK"}]}],
        },
    ]


def cleared_eur(folder, requests):
    """A positive volume buys. Of each exclusive group, the block with most surplus is accepted."""
    total_eur = 0.0
    for body in (request["body"] for request in requests):
        name, hours, per_eur = ("be", 0.25, 1) if body["areaCode"] == "BE" else ("gb", 1, 0.85)
        prices = folder.series[name][1][-round(24 / hours) :]

        def price(period, prices=prices):
            return prices[int(period["contractId"].rpartition("-")[2]) - 1]

        accepted, groups = [], defaultdict(list)
        for curve in body.get("curves", ()):
            low, high = curve["curvePoints"]
            assert low["price"] < price(curve) < high["price"]
            assert low["volume"] == high["volume"]
            accepted.append({**curve, "volume": low["volume"]})
        for block in body.get("blocks", ()):
            surplus = sum((block["price"] - price(p)) * p["volume"] for p in block["periods"])
            groups[block["exclusiveGroup"]].append((surplus, block["periods"]))
        for offers in groups.values():
            surplus, periods = max(offers, key=lambda each: each[0])
            assert surplus > 0
            accepted += periods
        total_eur -= sum(price(each) * each["volume"] for each in accepted) * hours / per_eur
    return total_eur


def test_the_exported_orders_clear_to_the_settled_revenue(folder, capsys):
    capsys.readouterr()
    orders = run_json(capsys, *folder.export())
    bodies = [request["body"] for request in orders["requests"]]
    assert cleared_eur(folder, orders["requests"]) == pytest.approx(folder.settled_eur)
    assert {(b["auctionId"], b["portfolio"], b["areaCode"]) for b in bodies} == {
        ("CWE-20260221", "=P1", "BE"),
        ("N2EX-20260221", "P2", "UK"),
    }
    head = {"auctionId", "portfolio", "areaCode", "comment"}
    assert {(each["path"], *each["body"].keys() - head) for each in orders["requests"]} == {
        ("/api/v1/curveorders", "curves"),
        ("/api/v1/blockorders", "blocks"),
    }
    block = next(body["blocks"][0] for body in bodies if "blocks" in body)
    assert block.keys() == {
        *("name", "price", "minimumAcceptanceRatio", "linkedTo"),
        *("exclusiveGroup", "isSpreadBlock", "periods"),
    }
    assert (block["minimumAcceptanceRatio"], orders["warnings"]) == (1, [])


def test_a_saved_listing_gives_the_ids_and_the_range_of_prices(folder, capsys):
    out, tables = folder.path / "out", '[orders.GB]\narea = "UK"'
    orders = run_json(
        capsys, *folder.export(*folder.listing(auctions()), "--out", out, tables=tables)
    )
    bodies = [json.loads(path.read_text()) for path in out.iterdir()]
    assert cleared_eur(folder, [{"body": b} for b in bodies]) == pytest.approx(folder.settled_eur)
    assert len(bodies) == len(orders["requests"])
    assert {(b["auctionId"], b["portfolio"]) for b in bodies} == {
        ("SDAC", "Ours"),
        ("N2EX", "British"),
    }
    ranges = {
        tuple(point["price"] for point in curve["curvePoints"])
        for body in bodies
        for curve in body.get("curves", ())
    }
    assert ranges
    assert ranges <= {(-600, 4000), (-500, 6000)}


def test_the_table_has_every_period(folder, capsys):
    assert main(folder.export("--format", "csv")) == 0
    rows, sheet = (
        csv.DictReader(io.StringIO(capsys.readouterr().out)),
        json.loads(folder.sheet.read_text()),
    )
    wanted = [("", each["side"], each["start"], each["volume_mw"]) for each in sheet["orders"]]
    wanted += [
        (block["name"], group["side"], each["start"], each["volume_mw"])
        for group in sheet["groups"]
        for block in group["blocks"]
        for each in block["periods"]
    ]
    assert [(r["block"], r["side"], r["start"], float(r["volume_mw"])) for r in rows] == wanted


@pytest.mark.parametrize(
    ("listing", "tables", "said"),
    [
        (None, "", "orders.BE: give portfolio and auction_id and contract_id"),
        (None, IDS.replace("{number2}", "{hour}"), "orders.BE.contract_id"),
        (None, IDS.replace("-{number2}", ""), "contract_id needs {number}"),
        (auctions(), "", "no auction trades area 'GB' in GBP"),
        (None, IDS.replace("contract_minutes = 15", ""), "orders.BE: give contract_minutes"),
        (auctions(be_minutes=[60]), "", "set product_minutes"),
        (auctions(highest=3000), "", "set min_price and max_price"),
        (auctions() * 2, "", "auctions 'SDAC', 'SDAC' all trade"),
        (auctions(), '[orders.BE]\nportfolio = "Dutch"', "orders.BE.portfolio: name one"),
        ([{"id": "A", "contracts": [{"id": "1"}]}], "", "at 0.contracts.0.deliveryStart"),
    ],
    ids=range(10),
)
def test_ids_that_do_not_fit_are_refused(folder, capsys, listing, tables, said):
    assert main(folder.export(*(folder.listing(listing) if listing else ()), tables=tables)) == 2
    assert said in capsys.readouterr().err


@pytest.mark.parametrize(("limit_mw", "status"), [(50, 0), (0.1, 2)])
def test_volumes_beyond_a_listings_limits_are_refused(folder, capsys, limit_mw, status):
    listing = auctions()
    limits = {"curveMinVolumeLimit": -limit_mw, "curveMaxVolumeLimit": limit_mw}
    listing[0]["portfolios"][1]["areas"][0] |= limits
    export = folder.export(*folder.listing(listing), tables='[orders.GB]\narea = "UK"')
    assert main(export) == status
    said = "portfolio 'Ours' may trade -0.1 to 0.1 MW in BE"
    assert (said in capsys.readouterr().err) == bool(status)


@pytest.mark.parametrize("damage", ["[]", "{", "volume", "period"])
def test_what_is_no_sheet_is_refused(folder, capsys, tmp_path, damage):
    sheet = json.loads(folder.sheet.read_text())
    change = {"volume": {"volume_mw": -1.0}, "period": {"end": "2199-01-01T00:00:00Z"}}.get(damage)
    sheet["groups"][0]["blocks"][0]["periods"][0] |= change or {}
    (tmp_path / "sheet.json").write_text(json.dumps(sheet) if change else damage)
    assert main(["bids", "export", "--sheet", str(tmp_path / "sheet.json"), "--format", "csv"]) == 2
    assert str(tmp_path / "sheet.json") in capsys.readouterr().err


def test_sheets_need_forecast_prices(folder, capsys):
    assert main(["backfill", *folder.options(), "--bids", str(folder.path / "none")]) == 2
    assert "--bids needs --prices forecast" in capsys.readouterr().err
