"""`crosstide plan`."""

import argparse
import contextlib
import tempfile
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from crosstide.cli.options import Commands, add_command, add_solver, amount, configured, day
from crosstide.cli.terminal import print_json
from crosstide.errors import CrosstideError, InputError

if TYPE_CHECKING:
    from crosstide.config.root import Config
    from crosstide.documents.plan import Plan
    from crosstide.inputs.gather import Gatherer


def register(commands: Commands) -> None:
    parser = add_command(commands, "plan", "plan one day and print it", run)
    parser.add_argument("--day", type=day, help="default: tomorrow")
    parser.add_argument(
        "--soc", type=amount, metavar="MWH", help="the starting charge (default: from the store)"
    )
    parser.add_argument("--publish", action="store_true", help="also store and publish the plan")
    parser.add_argument(
        "--lookahead-hours", type=int, metavar="H", help="overrides planning.lookahead_hours"
    )
    add_solver(parser)


def run(args: argparse.Namespace) -> None:
    from crosstide.cli.plan_text import print_plan
    from crosstide.clock import system_clock
    from crosstide.inputs.cache import NoArchive
    from crosstide.inputs.gather import patient_gatherer
    from crosstide.logs import configure_logging
    from crosstide.model.calendar import ONE_DAY, day_of

    config = configured(args)
    configure_logging(args.log_level)
    capacity_mwh = config.battery.capacity_mwh
    if args.soc is not None and args.soc > capacity_mwh:
        raise InputError(f"--soc {args.soc:g} is above battery.capacity_mwh, {capacity_mwh:g}")
    wanted = args.day or day_of(system_clock(), config.zone) + ONE_DAY
    gatherer = patient_gatherer(config, NoArchive())
    plan = (_publish if args.publish else _preview)(config, gatherer, wanted, args)
    if args.json:
        print_json(plan.to_json())
    else:
        print_plan(plan)


def _preview(
    config: "Config", gatherer: "Gatherer", wanted: date, args: argparse.Namespace
) -> "Plan":
    from crosstide.service.days import Days
    from crosstide.service.publish_day import preview
    from crosstide.store.live import LIVE_FILE, LiveStore

    with contextlib.ExitStack() as stack:
        if (args.data_dir / LIVE_FILE).exists():
            store = LiveStore(args.data_dir, read_only=True)
        else:
            store = LiveStore(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        days = Days.of(config, stack.enter_context(store))
        return preview(days, gatherer, wanted, args.soc, args.solver or "milp")


def _publish(
    config: "Config", gatherer: "Gatherer", wanted: date, args: argparse.Namespace
) -> "Plan":
    from crosstide.service.core import open_service
    from crosstide.service.publish_day import publish

    if args.solver == "dp":
        raise InputError("--solver dp cannot go with --publish: live plans stay on the MILP")
    with open_service(config, args.data_dir) as service:
        plan = publish(service, gatherer, wanted, args.soc)
        if not service.courier.deliver():
            raise CrosstideError(
                f"the plan for {wanted} is stored, but not delivered everywhere yet; it stays in "
                "the outbox for the next `crosstide serve` or `plan --publish`"
            )
    return plan
