"""`crosstide offers show`, `awards` and `report`."""

import argparse
from datetime import datetime
from zoneinfo import ZoneInfo

from crosstide.cli.bids.export import DAY_HELP, named_day
from crosstide.cli.operate import Reply, add_remote, read_from, write_to
from crosstide.cli.options import Commands, amount
from crosstide.cli.terminal import print_notes, print_paragraph, print_table


def register(actions: Commands) -> None:
    show = add_remote(actions, "show", "show each delivery period's ladder", _show)
    awards = add_remote(actions, "awards", "show what each delivery period was awarded", _awards)
    report = add_remote(actions, "report", "report the real awards, and replan", _report)
    for parser in (show, awards, report):
        parser.add_argument("day", type=named_day, metavar="DAY", help=DAY_HELP)
    report.add_argument("--reserve", required=True, metavar="NAME", help="such as FCR")
    report.add_argument(
        "--awarded-mw",
        required=True,
        nargs="+",
        type=_amount_or_dash,
        metavar="MW",
        help="one for each delivery period, in order of time; - leaves one as it is",
    )
    report.add_argument(
        "--price-eur-per-mw-h",
        nargs="+",
        type=_amount_or_dash,
        metavar="EUR",
        help="the cleared prices, per hour and not per period (default: from the reserve's price)",
    )
    report.add_argument(
        "--revision", type=int, metavar="N", help="also says that this revision was submitted"
    )


def _amount_or_dash(text: str) -> float | None:
    return None if text == "-" else amount(text)


def _show(args: argparse.Namespace) -> None:
    read_from(args, f"/offers/{args.day}", _print_offer)


def _awards(args: argparse.Namespace) -> None:
    read_from(args, f"/offers/{args.day}/awards", _print_awards)


def _report(args: argparse.Namespace) -> None:
    prices = args.price_eur_per_mw_h
    body = {
        "awarded_mw": {args.reserve: args.awarded_mw},
        "price_eur_per_mw_h": {args.reserve: prices} if prices else {},
        "revision": args.revision,
    }
    write_to(args, "POST", f"/offers/{args.day}/awards", body)


def _print_offer(offer: Reply) -> None:
    print(f"{_title(offer)}: {offer['status']}, for the gate at {offer['gate_closure']}\n")
    rows = [
        (
            *_block(ladder, offer["timezone"]),
            _price(ladder["forecast_eur_per_mw_h"]),
            ", ".join(
                f"{r['volume_mw']:g} at {r['price_eur_per_mw_h']:,.2f}" for r in ladder["rungs"]
            )
            or "nothing",
        )
        for ladder in offer["ladders"]
    ]
    header = "Reserve", f"Block\n{offer['timezone']}", "Forecast\nEUR/MW/h", "Rungs\nMW at EUR/MW/h"
    print_table(rows, header, align="llrl")
    print()
    print_notes(offer["warnings"], offer["credits"])


def _print_awards(reply: Reply) -> None:
    state = "binding" if reply["is_binding"] else f"open until {reply['gate_closure']}"
    print(f"{_title(reply)}: {state}\n")
    rows = [
        (
            *_block(each, reply["timezone"]),
            *(f"{each[key]:g}" for key in ("offered_mw", "awarded_mw")),
            _price(each["price_eur_per_mw_h"]),
            each["origin"],
        )
        for each in reply["awards"]
    ]
    header = "Reserve", f"Block\n{reply['timezone']}", "Offered\nMW", "Held\nMW"
    print_table(rows, (*header, "Price\nEUR/MW/h", "Origin"), align="llrrrl")
    if at_risk_mw := reply["at_risk_mw"]:
        print_paragraph(f"Warning: {at_risk_mw:g} MW of this cannot be delivered in full.")


def _title(reply: Reply) -> str:
    label = " (synthetic data)" if reply["synthetic"] else ""
    return f"Offer for {reply['day']}{label}, revision {reply['revision']}"


def _block(block: Reply, timezone: str) -> tuple[str, str]:
    ends = (datetime.fromisoformat(block[key]) for key in ("start", "end"))
    return block["reserve"], " - ".join(f"{at.astimezone(ZoneInfo(timezone)):%H:%M}" for at in ends)


def _price(price: float | None) -> str:
    return "unknown" if price is None else f"{price:,.2f}"
