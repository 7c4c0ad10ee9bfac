"""`crosstide demo`."""

import argparse
import contextlib
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crosstide.cli.options import Commands, add_command, configured
from crosstide.cli.serve import add_daemon_options, prepare_process, run_daemon
from crosstide.cli.terminal import print_json, progress
from crosstide.errors import InputError

if TYPE_CHECKING:
    from crosstide.config.root import Config

DEMO_CONFIG = Path(__file__).with_name("demo.toml")
HISTORY_DAYS = 30
# The last of them were bid for, as today was, so that there are settlements to show.
BIDDING_DAYS = 7


def register(commands: Commands) -> None:
    parser = add_command(commands, "demo", "run the daemon offline, on a synthetic market", run)
    parser.description = (
        "Run the daemon offline, on a synthetic market with a month of history. It brings its own "
        "configuration, and without --data-dir it works in a temporary folder."
    )
    parser.set_defaults(config=DEMO_CONFIG, data_dir=None)
    parser.add_argument("--once", action="store_true", help="print tomorrow's plan, then stop")
    add_daemon_options(parser)


def run(args: argparse.Namespace) -> None:
    prepare_process(args)
    from crosstide.inputs.required import is_synthetic

    config = configured(args)
    if not is_synthetic(config):
        raise InputError(f"{args.config} has no synthetic source; use `crosstide serve` for it")
    with contextlib.ExitStack() as stack:
        data_dir = args.data_dir or Path(
            stack.enter_context(tempfile.TemporaryDirectory(prefix="crosstide-demo-"))
        )
        summary = _live_a_month(config, data_dir, args)
        if args.once:
            _show(summary, None, args)
        else:
            run_daemon(
                lambda: configured(args),
                data_dir,
                lambda url: _show(summary, url, args),
                stack.close,
            )


def _live_a_month(config: "Config", data_dir: Path, args: argparse.Namespace) -> dict[str, Any]:
    """Run the daemon's own reviews on a clock that goes through the past month."""
    from datetime import timedelta

    from crosstide.clock import system_clock
    from crosstide.config.planning import Bidding
    from crosstide.errors import CrosstideError
    from crosstide.logs import configure_logging
    from crosstide.model.calendar import ONE_DAY, day_of, days_between, midnight_s
    from crosstide.service.core import open_service

    today = day_of(system_clock(), config.zone)
    days = days_between(today - timedelta(HISTORY_DAYS), today)
    now_s: float = system_clock()
    with_bids = config.model_copy(update={"bidding": Bidding(enabled=True)})
    # A day bids for the next, so the bids end with today's, and tomorrow has a plan at any hour.
    switches = {days[-BIDDING_DAYS - 2]: with_bids, days[-1]: config}
    configure_logging("error", args.log_format)
    with (
        open_service(config, data_dir, lambda: now_s) as service,
        progress("Planning a synthetic month", len(days), "days") as advance,
    ):
        documents = service.store.documents
        last_planned = max((row["day"] for row in documents.days(limit=1)), default="")
        for day in days:
            if day in switches:
                service.reconfigure(switches[day])
            # The synthetic market is never late, so only a gate keeps a plan from midnight's tick.
            if day.isoformat() >= last_planned:
                now_s = midnight_s(day, config.zone)
                service.tick()
                if service.config.bidding.enabled:
                    now_s = config.gate_closure_s(day + ONE_DAY)
                    service.review()
            if service.last_error:
                raise CrosstideError(service.last_error)
            advance(1)
        # The month is lived up to this moment, so the daemon that follows finds no downtime.
        now_s = system_clock()
        service.read_clock()
        past = documents.days(days[0], today - ONE_DAY)
        plan = documents.get(today + ONE_DAY)
    configure_logging(args.log_level, args.log_format)
    revenue_eur = sum(row["revenue_eur"] for row in past)
    return {
        "synthetic": True,
        "history": {"days": len(past), "revenue_eur": revenue_eur},
        "plan": plan,
    }


def _show(summary: Mapping[str, Any], url: str | None, args: argparse.Namespace) -> None:
    from crosstide.cli.plan_text import print_plan
    from crosstide.documents.plan import Plan

    if args.json:
        print_json({**summary, "url": url})
    else:
        history = summary["history"]
        print("crosstide demo: every price and flow here is synthetic.")
        print(f"The past {history['days']} days earned {history['revenue_eur']:,.2f} EUR.\n")
        print_plan(Plan.from_json(summary["plan"]))
        if url:
            print(f"\nThe daemon is running. Open {url}/ or {url}/metrics. Ctrl-C stops it.")
    sys.stdout.flush()
