"""`crosstide check`."""

import argparse
from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import Any

from crosstide.cli.options import Commands, add_command, configured
from crosstide.cli.terminal import print_json, print_paragraph
from crosstide.errors import CrosstideError, InputError


def register(commands: Commands) -> None:
    add_command(commands, "check", "validate the configuration and try each source", run)


def run(args: argparse.Namespace) -> None:
    from crosstide.clock import system_clock
    from crosstide.model.calendar import day_of
    from crosstide.planning.fetching import NoArchive
    from crosstide.planning.inspection import inspect_sources
    from crosstide.planning.needs import is_synthetic
    from crosstide.planning.providers import patient_gatherer

    config = configured(args)
    gatherer = patient_gatherer(config, NoArchive())
    findings = list(inspect_sources(gatherer, day_of(system_clock(), config.zone)))
    faults = [each for each in findings if each["state"] in ("bad_input", "failed")]
    if args.json:
        print_json({"ok": not faults, "synthetic": is_synthetic(config), "series": findings})
    else:
        print(f"{args.config} is a valid configuration. Times are in UTC.")
        for name, sources in groupby(findings, lambda each: each["series"]):
            print(f"\n{name}")
            for finding in sources:
                print_paragraph(_headline(finding), "  ")
                for label, text in _details(finding):
                    print_paragraph(text, f"    {label}  ")
    if faults:
        is_input = any(each["state"] == "bad_input" for each in faults)
        messages = "\n".join(dict.fromkeys(each["message"] for each in faults))
        raise (InputError if is_input else CrosstideError)(messages)


def _headline(finding: Mapping[str, Any]) -> str:
    source = finding["source"]
    if "message" in finding:
        return f"{source}: {finding['state'].replace('_', ' ')}: {finding['message']}"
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
