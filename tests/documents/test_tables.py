"""Documents come back from JSON as they were, and a column is declared in one place."""

import json
from dataclasses import dataclass

from pydantic import TypeAdapter

from crosstide.documents.bid_sheet import BidSheet
from crosstide.documents.plan import Plan
from crosstide.documents.steps import StepTable
from crosstide.documents.table import column
from crosstide.model.arrays import Floats
from crosstide.output import csv_text
from crosstide.planning.plan import plan_days
from crosstide.solvers.options import SolverOptions
from tests.support import desk
from tests.support.problems import make_problem
from tests.support.site import HOURS, TODAY, site_config


def test_a_market_that_joins_and_leaves_has_its_columns_only_meanwhile(start, clock, tmp_path):
    service = start(site_config(tmp_path, minutes=60))
    for time, gb in (("00:00", None), ("08:00", HOURS), ("20:00", None)):
        clock.set(f"{TODAY} {time}")
        service.reconfigure(site_config(tmp_path, minutes=60, gb=gb))
        service.tick()
    wire = service.store.documents.get(TODAY)
    assert ["GB_mw" in step for step in wire["steps"]] == [8 <= hour < 20 for hour in range(24)]
    assert [list(row["links"]) for row in wire["envelopes"][7:9]] == [[], ["nemo"]]
    assert json.dumps(Plan.from_json(wire).to_json()) == json.dumps(wire)


def test_a_sheet_and_its_delivery_come_back_to_the_byte(committed):
    for kind, wire in ((BidSheet, committed.sheet()), (Plan, committed.plan(desk.TOMORROW))):
        assert json.dumps(kind.from_json(wire).to_json()) == json.dumps(wire)


def test_one_new_field_reaches_json_csv_and_openapi():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Wider(StepTable):
        drawn_mwh: Floats = column(lambda schedule: schedule.drawn_mwh, "From the cells.")

    steps = Wider.of(plan_days(make_problem([10, 30]), 0.0, SolverOptions("milp")))
    rows = Wider.from_json(
        steps.take(slice(1)).followed_by(steps.take(slice(1, 2))).to_json()
    ).to_json()
    assert [row["drawn_mwh"] for row in rows] == steps.to_columns()["drawn_mwh"] == [0, 1]
    assert csv_text(rows).partition("\n")[0].endswith(",drawn_mwh")
    schema = TypeAdapter(Wider).json_schema()["$defs"]["Step"]
    assert schema["properties"]["drawn_mwh"]["description"] == "From the cells."


def test_new_columns_leave_the_markets_of_older_rows_alone_and_are_shared_out_in_a_cut():
    @dataclass(frozen=True, eq=False, kw_only=True)
    class Wider(StepTable):
        mean_price_eur_per_mwh: Floats = column(lambda s: s.price_eur_per_mwh[0])
        sell_price_eur_per_mwh: Floats = column(lambda s: s.price_eur_per_mwh, per="markets")
        drawn_mwh: Floats = column(lambda s: s.drawn_mwh, is_sum=True)

    schedule = plan_days(make_problem([10, 30]), 0.0, SolverOptions("milp"))
    for table in (StepTable, Wider):
        assert (
            Wider.from_json(table.of(schedule).to_json()).markets == schedule.problem.market_names
        )
    steps = Wider.of(schedule)
    assert steps.cut_at(steps.start_s[1] + 900, 0.0).drawn_mwh.tolist() == [0, 0.25]
