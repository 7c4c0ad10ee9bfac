"""A plan as a table for people, on the local clock."""

from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from crosstide.cli.terminal import print_notes, print_paragraph, print_table
from crosstide.documents.plan import Plan
from crosstide.documents.site import money_text
from crosstide.documents.steps import StepTable
from crosstide.replay.summary import FORESIGHT_NOTE

_ORIGINS = {
    "initial": "the configured initial charge",
    "previous_plan": "the end of the previous plan",
    "measured": "measured",
    "given": "as given",
}


def print_plan(plan: Plan) -> None:
    label = " (synthetic data)" if plan.synthetic else ""
    print(f"Plan for {plan.day}{label}: {plan.status}, revision {plan.revision}")
    print(f"Starts at {plan.start_soc_mwh:,.3f} MWh, {_ORIGINS[plan.start_soc_origin]}.")
    print("Power is positive when discharging. Steps at the same power are shown as one.\n")
    header = [f"Time\n{plan.timezone}", "Power\nMW", "End charge\nMWh", "Revenue\nEUR"]
    header += [f"{name}\n{unit}" for name in plan.markets for unit in ("MW", "EUR/MWh")]
    header += [f"{name} held\nMW" for name in plan.steps.reserves]
    if plan.steps.has_site:
        header += [f"Mean {name}\nMW" for name in ("site flow", "curtailed")]
    print_table(_rows(plan.steps, ZoneInfo(plan.timezone)), header)
    print(
        f"\nRevenue {plan.revenue_eur:,.2f} EUR, wear {plan.wear_cost_eur:,.2f} EUR, "
        f"{plan.equivalent_full_cycles:.2f} equivalent full cycles."
    )
    if plan.reserve_revenue_eur is not None:
        print(f"Reserves earn {plan.reserve_revenue_eur:,.2f} EUR of that revenue.")
    if plan.money:
        print_paragraph(money_text(plan.money, plan.site))
    print_notes(plan.warnings, plan.credits)
    if plan.status != "fallback" and plan.bids is None:
        print_paragraph(FORESIGHT_NOTE)


def _rows(steps: StepTable, zone: ZoneInfo) -> Iterator[list[str]]:
    offsets = {datetime.fromtimestamp(at_s, zone).utcoffset() for at_s in steps.start_s.tolist()}

    def clock(at_s: int) -> str:
        return datetime.fromtimestamp(at_s, zone).strftime(
            "%H:%M %Z" if len(offsets) > 1 else "%H:%M"
        )

    powers_mw = np.nan_to_num(
        np.vstack([steps.market_mw, steps.reserve_held_mw]), nan=np.inf
    ).T.tolist()
    for _, group in groupby(range(len(steps)), powers_mw.__getitem__):
        indices = list(group)
        run = steps.take(slice(indices[0], indices[-1] + 1))
        row = [
            f"{clock(run.start_s[0])} - {clock(run.end_s[-1])}",
            f"{run.power_mw[0]:z,.3f}",
            f"{run.soc_mwh[-1]:,.3f}",
            f"{sum(run.revenue_eur.tolist()):z,.2f}",
        ]
        for mw, prices in zip(
            np.nan_to_num(run.market_mw[:, 0]), run.price_eur_per_mwh.tolist(), strict=True
        ):
            price = sum(prices) / len(prices)
            row += [f"{mw:z,.3f}", "unknown" if np.isnan(price) else f"{price:,.2f}"]
        row += [f"{mw:z,.3f}" for mw in np.nan_to_num(run.reserve_held_mw[:, 0])]
        for site_mw in (run.site_mw, run.site_curtailed_mw) if steps.has_site else ():
            mean_mw = np.average(site_mw, weights=run.hours)
            row.append("unknown" if np.isnan(mean_mw) else f"{mean_mw:z,.3f}")
        yield row
