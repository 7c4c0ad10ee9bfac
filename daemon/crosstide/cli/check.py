"""`crosstide check`."""

import argparse
import logging
from collections.abc import Iterator, Mapping
from datetime import date
from itertools import groupby
from typing import TYPE_CHECKING, Any

from crosstide.cli.options import Commands, add_command, configured
from crosstide.cli.terminal import print_json, print_paragraph
from crosstide.errors import CrosstideError, InputError

if TYPE_CHECKING:
    from crosstide.config.root import Config
    from crosstide.inputs.gather import Gatherer
    from crosstide.inputs.overview import SiteSize

log = logging.getLogger(__name__)


def register(commands: Commands) -> None:
    add_command(
        commands, "check", "validate the configuration, and try each source and the solver", run
    )


def run(args: argparse.Namespace) -> None:
    from crosstide.clock import system_clock
    from crosstide.inputs.cache import NoArchive
    from crosstide.inputs.gather import patient_gatherer
    from crosstide.inputs.overview import overlap_warnings, site_overview
    from crosstide.inputs.report import inspect_sources
    from crosstide.inputs.required import is_synthetic
    from crosstide.logs import configure_logging
    from crosstide.model.calendar import day_of
    from crosstide.solvers.probe import installation_warnings, why_solver_fails

    configure_logging(args.log_level, "text")
    config = configured(args)
    gatherer = patient_gatherer(config, NoArchive())
    today = day_of(system_clock(), config.zone)
    findings = list(inspect_sources(gatherer, today))
    _add_directions(findings, gatherer, today)
    failed = [each for each in findings if each["state"] in ("bad_input", "failed")]
    sizes, doubts = site_overview(gatherer, today, {each["series"] for each in failed})
    doubts += [*overlap_warnings(gatherer, today), *installation_warnings()]
    # The reader has logged its own warnings.
    doubts = [text for text in dict.fromkeys(doubts) if text not in gatherer.files.warnings]
    for text in doubts:
        log.warning("%s", text)
    channels = _probed_channels(config)
    faults = [each["message"] for each in failed]
    faults += [f"{each['name']}: {each['detail']}" for each in channels if not each["ok"]]
    if solver_fault := why_solver_fails():
        faults.append(solver_fault)
    if args.json:
        warnings = [*config.warnings(), *gatherer.files.warnings, *doubts]
        report: dict[str, Any] = {
            "series": findings,
            "site": sizes,
            "channels": channels,
            "warnings": warnings,
        }
        report["solver"] = {"ok": not solver_fault, "detail": solver_fault or None}
        print_json({"ok": not faults, "synthetic": is_synthetic(config), **report})
    else:
        print(f"{args.config} is a valid configuration. Times are in UTC.")
        _print_findings(findings, channels)
        _print_sizes(config, sizes)
    if faults:
        is_input = any(each["state"] == "bad_input" for each in findings)
        raise (InputError if is_input else CrosstideError)("\n".join(dict.fromkeys(faults)))


def _add_directions(findings: list[dict[str, Any]], gatherer: "Gatherer", today: date) -> None:
    """Say which way each provider's schedule runs. There is a finding for each source, in order."""
    from crosstide.config.series import ProviderSpec

    sources = ((need, spec) for need in gatherer.needs.values() for spec in need.sources)
    for finding, (need, spec) in zip(findings, sources, strict=True):
        is_read = finding["state"] == "ok"
        if not (is_read and isinstance(spec, ProviderSpec) and gatherer.has_direction(need, spec)):
            continue
        comparison = gatherer.direction(need, spec, today)
        if comparison is None:
            finding["direction"] = "not confirmed: no realised flow of recent days shows it"
        elif comparison.is_reversed:
            finding.update(state="failed", message=comparison.sentence(spec.source))
        else:
            finding["direction"] = comparison.sentence(spec.source)


def _probed_channels(config: "Config") -> list[dict[str, Any]]:
    if not (config.mqtt or config.webhooks):
        return []
    from crosstide.service.outbox.courier import probe_channels

    return probe_channels(config)


def _print_findings(findings: list[dict[str, Any]], channels: list[dict[str, Any]]) -> None:
    for name, sources in groupby(findings, lambda each: each["series"]):
        print(f"\n{name}")
        for finding in sources:
            print_paragraph(_headline(finding), "  ")
            for label, text in _details(finding):
                print_paragraph(text, f"    {label}  ")
    for channel in channels:
        print(f"\n{channel['name']}")
        print_paragraph(channel["detail"], "  ")


def _print_sizes(config: "Config", sizes: "list[SiteSize]") -> None:
    """Print the site's powers under the battery's rating, so that a wrong unit stands out."""
    if not sizes:
        return
    rating_mw = max(config.battery.charge_mw, config.battery.discharge_mw)
    print(
        f"\nThe battery has {_amount(rating_mw)} MW and {_amount(config.battery.capacity_mwh)} MWh."
    )
    for size in sizes:
        text = f"peak {_amount(size['peak_mw'])} MW"
        if rating_mw:
            text += f" ({_amount(size['peak_mw'] / rating_mw)} times the battery's)"
        if size["yearly_mwh"] is not None:
            text += f", {_amount(size['yearly_mwh'])} MWh a year"
            if size["days"] < 360:
                text += f" at the rate of its {_amount(size['days'])} days"
        print_paragraph(text, f"  {size['series']}: ")


def _amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _headline(finding: Mapping[str, Any]) -> str:
    source = ("in a sum: " if "in_sum" in finding else "") + str(finding["source"])
    if "message" in finding:
        return f"{source}: {finding['state'].replace('_', ' ')}: {finding['message']}"
    if windows := finding.get("windows"):
        when = "; ".join(f"{key} {', '.join(map(str, spans))}" for key, spans in windows.items())
        return f"{source} {finding['mean']:g} in {when}"
    return source if "start" in finding else f"{source} {finding['mean']:g}"


def _details(finding: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "start" not in finding:
        return
    gaps = (
        f"{finding['gaps']:,}, {finding['missing_hours']:,g} h in all, from {finding['first_gap']}"
    )
    yield "span", f"{finding['start']} to {finding['end']}"
    yield "step", " and ".join(f"{minutes} min" for minutes in finding["step_minutes"])
    yield "unit", finding["unit"] or "not stated"
    yield "gaps", gaps if finding["gaps"] else "none"
    yield "mean", f"{finding['mean']:.6g} (least {finding['min']:.6g}, most {finding['max']:.6g})"
    if "direction" in finding:
        yield "sign", finding["direction"]
