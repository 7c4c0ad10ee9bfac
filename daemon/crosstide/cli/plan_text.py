"""A plan as a table for people, on the local clock."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from crosstide.cli.terminal import print_notes, print_paragraph, print_table
from crosstide.replay.summary import FORESIGHT_NOTE

_ORIGINS = {
    "initial": "the configured initial charge",
    "previous_plan": "the end of the previous plan",
    "measured": "measured",
    "given": "as given",
}


def print_plan(plan: Mapping[str, Any]) -> None:
    label = " (synthetic data)" if plan["synthetic"] else ""
    print(f"Plan for {plan['day']}{label}: {plan['status']}, revision {plan['revision']}")
    print(f"Starts at {plan['start_soc_mwh']:,.3f} MWh, {_ORIGINS[plan['start_soc_origin']]}.")
    print("Power is positive when discharging. Steps at the same power are shown as one.\n")
    markets = list(plan["markets"])
    header = [f"Time\n{plan['timezone']}", "Power\nMW", "End charge\nMWh", "Revenue\nEUR"]
    header += [f"{name}\n{unit}" for name in markets for unit in ("MW", "EUR/MWh")]
    print_table(_rows(plan, markets), header)
    print(
        f"\nRevenue {plan['revenue_eur']:,.2f} EUR, wear {plan['wear_cost_eur']:,.2f} EUR, "
        f"{plan['equivalent_full_cycles']:.2f} equivalent full cycles."
    )
    print_notes(plan)
    if plan["status"] != "fallback" and "bids" not in plan:
        print_paragraph(FORESIGHT_NOTE)


def _rows(plan: Mapping[str, Any], markets: list[str]) -> Iterator[list[str]]:
    zone = ZoneInfo(plan["timezone"])

    def local(at: str) -> datetime:
        return datetime.fromisoformat(at).astimezone(zone)

    changes_clock = len({local(step["start"]).utcoffset() for step in plan["steps"]}) > 1

    def clock(at: str) -> str:
        return local(at).strftime("%H:%M %Z" if changes_clock else "%H:%M")

    for _, group in groupby(plan["steps"], lambda s: [s.get(f"{name}_mw") for name in markets]):
        run = list(group)
        row = [
            f"{clock(run[0]['start'])} - {clock(run[-1]['end'])}",
            f"{run[0]['power_mw']:,.3f}",
            f"{run[-1]['soc_mwh']:,.3f}",
            f"{sum(step['revenue_eur'] for step in run):,.2f}",
        ]
        for name in markets:
            prices = [step.get(f"{name}_price_eur_per_mwh") for step in run]
            row.append(f"{run[0].get(f'{name}_mw', 0):,.3f}")
            row.append("unknown" if None in prices else f"{sum(prices) / len(prices):,.2f}")
        yield row
