"""Link capacity is either bought, and then all paid for, or only what the flow leaves."""

from datetime import timedelta

import numpy as np
import pytest

from crosstide.errors import InputError
from tests.support.desk import column
from tests.support.driven import make_config
from tests.support.plans import codes, write_series
from tests.support.site import BATTERY, TODAY
from tests.support.trader import (
    GB_PRICES,
    PRICES,
    RENT_EUR_PER_MWH,
    TOMORROW,
    YESTERDAY,
    abroad,
    replayed,
)

EMPTY, FULL = [0] * 24, [30] * 24


def write_flows(folder, *days):
    """From yesterday on, after a week in which the link was empty."""
    flows_mw = EMPTY * 7 + [value for day in days for value in day]
    return write_series(folder / "flow.csv", YESTERDAY - timedelta(7), flows_mw)


def then_full(trader):
    """The link was empty at the gate, and now turns out full towards Britain."""
    write_flows(trader.folder, EMPTY, FULL, FULL)
    trader.tick("15:00", YESTERDAY)
    return trader.plan()


@pytest.mark.parametrize(("kind", "sent_mwh"), [(None, 90), ("bought", 90), ("spare", 0)])
def test_only_spare_capacity_is_closed_by_the_flow(open_trader, tmp_path, kind, sent_mwh):
    flow = write_flows(tmp_path, EMPTY, EMPTY)
    trader = open_trader(**abroad(tmp_path, flow=flow, **({"link_capacity": kind} if kind else {})))
    assert column(trader.sheet(), "GB_mw").clip(min=0).sum() == pytest.approx(90)
    plan = then_full(trader)
    assert column(plan, "GB_mw").clip(min=0).sum() == pytest.approx(sent_mwh)
    assert ("curtailed" in codes(plan)) == (kind is None)
    assert (plan["bids"]["deviation_mwh"] >= 90) == (kind == "spare")
    trader.tick("00:10", TOMORROW)
    assert trader.settlement()["curtailed_mwh"] == pytest.approx(90 * (kind is None))
    if kind:
        assert trader.settlement()["capture_rate"] <= 1 + 1e-9


def test_a_stand_in_for_the_flow_closes_nothing(open_trader, tmp_path):
    flow = [write_flows(tmp_path, EMPTY), 30]
    trader = open_trader(**abroad(tmp_path, flow=flow, link_capacity="spare"))
    assert trader.plan()["inputs"]["links.nemo.flow"]["state"] == "stand_in"
    assert trader.step("17:00")["GB_mw"] == pytest.approx(30)
    assert then_full(trader)["bids"]["deviation_mwh"] >= 90


def test_bought_capacity_is_paid_for_when_the_battery_is_out(open_trader, tmp_path):
    trader = open_trader(**abroad(tmp_path, flow=30, link_capacity="bought"))
    needed_mwh = abs(column(trader.sheet(), "GB_mw")).sum()
    assert column(trader.sheet(), "GB_mw").max() == pytest.approx(30)
    trader.outage("00:00", "23:59")
    rent_eur = needed_mwh * RENT_EUR_PER_MWH
    assert trader.plan()["revenue_eur"] == pytest.approx(-rent_eur)
    assert trader.plan()["money"]["rent_eur"] == pytest.approx(rent_eur)
    trader.tick("00:10", TOMORROW)
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(-rent_eur)
    trader.submit(None)
    assert trader.settlement()["settled_revenue_eur"] == 0


def test_an_outage_of_the_link_closes_bought_capacity(open_trader, tmp_path):
    trader = open_trader(**abroad(tmp_path, link_capacity="bought"))
    trader.outage("17:00", "18:00", link="nemo")
    assert (trader.step("17:00")["GB_mw"], trader.step("18:00")["GB_mw"]) == (0, pytest.approx(30))


def test_groups_abroad_pay_rent_on_all_that_any_block_order_needs(open_trader, tmp_path):
    trader = open_trader(**abroad(tmp_path, link_capacity="bought", exclusive_groups=3))
    sheet, plan = trader.sheet(), trader.plan()
    needed_mwh = (column(sheet, "nemo_import_mw") + column(sheet, "nemo_export_mw")).sum()
    assert needed_mwh > abs(column(plan, "GB_mw")).sum() + 1
    traded_eur = column(plan, "BE_mw") @ PRICES + column(plan, "GB_mw") @ GB_PRICES
    assert plan["revenue_eur"] == pytest.approx(traded_eur - needed_mwh * RENT_EUR_PER_MWH)
    assert sheet["money"]["rent_eur"] == pytest.approx(needed_mwh * RENT_EUR_PER_MWH)
    assert "idle_capacity" not in codes(sheet)
    trader.tick("00:10", TOMORROW)
    assert trader.settlement()["settled_revenue_eur"] == pytest.approx(plan["revenue_eur"])
    assert trader.settlement()["groups_gain_eur"] < 0  # the forecast was exact


def test_a_dear_rent_leaves_fewer_block_orders_and_never_an_expected_loss(tmp_path):
    counts = {}
    for kind in ("spare", "bought"):
        tables, sheets = abroad(tmp_path, link_capacity=kind, exclusive_groups=3), []
        tables["markets"]["GB"]["rent_eur_per_mwh"] = 25
        traded = replayed(make_config(BATTERY, **tables), TODAY, TODAY, sheets.append)
        counts[kind] = sum(len(group["blocks"]) for group in sheets[0].groups)
        assert sheets[0].outlook["mean_gain_eur"] >= 0
        assert traded.figures["deviation_mwh"] == 0
    assert counts["bought"] < counts["spare"]


def test_a_backfill_on_spare_capacity_never_passes_the_envelope(tmp_path):
    flow = write_flows(tmp_path, EMPTY, EMPTY, FULL)
    config = make_config(BATTERY, **abroad(tmp_path, flow=flow, link_capacity="spare"))
    traded = replayed(config, TOMORROW, TOMORROW)
    assert traded.expected.dispatch.market_mw[1].max() == pytest.approx(30)
    assert np.all(traded.settled.dispatch.market_mw[1] <= 0)
    assert (traded.figures["deviation_mwh"] >= 60, traded.figures["curtailed_mwh"]) == (True, 0)


def test_markets_on_one_link_must_agree_and_home_has_no_link(tmp_path):
    tables = abroad(tmp_path, link_capacity="bought")
    with pytest.raises(InputError, match="GB and NL share nemo, so give them one link_capacity"):
        make_config(
            links=tables["links"], markets=tables["markets"] | {"NL": {"price": 1, "route": "nemo"}}
        )
    with pytest.raises(InputError, match="link_capacity needs a route"):
        make_config(markets={"BE": {"price": 1, "link_capacity": "spare"}})
