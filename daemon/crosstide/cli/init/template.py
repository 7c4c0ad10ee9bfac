"""The text of a first configuration."""

import textwrap

from crosstide.cli.init.questions import Answers

_COMMENT_COLUMN = 32
_SYNTHETIC = '{ source = "synthetic" }'


def config_text(answers: Answers) -> str:
    """Return the configuration's text. The market is last, so its keys can be appended."""
    zone = answers.zone
    lines = [
        "# One battery in one market. Every key is described in docs/reference/configuration.md.",
        *textwrap.wrap(zone.note, 100, initial_indent="# ", subsequent_indent="# "),
        f'timezone = "{zone.timezone}"',
        "",
        "[battery]",
        f"capacity_mwh = {_number(answers.capacity_mwh)}",
        _noted(f"charge_mw = {_number(answers.power_mw)}", "both ratings are at the meter"),
        f"discharge_mw = {_number(answers.power_mw)}",
        _noted("charge_efficiency = 0.94", "a guess of 88% for the round trip: use your own"),
        "discharge_efficiency = 0.94",
        _noted("# min_soc_mwh = 0", "the charge that is never used"),
        _noted("# wear_cost_eur_per_mwh = 8", "without it, the smallest spread is worth a cycle"),
        _noted("# max_cycles_per_day = 2", "as a warranty may ask"),
        _noted("# investment_eur = 500_000", "gives a backfill its payback"),
        "",
        _noted(f"[markets.{zone.name}]", "the name is the bidding zone"),
        *_market_lines(answers),
    ]
    return "\n".join(lines) + "\n"


def _market_lines(answers: Answers) -> list[str]:
    is_british = answers.zone.name == "GB"
    provider = '{ source = "energy_charts" }'
    if is_british:
        provider = '[{ source = "neso" }, { source = "lccc" }]'
    series = {"price": _file(answers) if answers.prices_file else provider}
    if is_british:
        series["per_eur"] = '{ source = "ecb" }'
    lines = [f"{key} = {value}" for key, value in series.items()]
    if answers.is_synthetic:
        lines = [
            *(_noted(f"{key} = {_SYNTHETIC}", "made up") for key in series),
            "# For real prices, which need no key, put this in its place:",
            *(f"# {line}" for line in lines),
        ]
    if answers.prices_file and answers.zone.hours_ahead < 0:
        lines += ['# If the file gives times in UTC without saying so, as NESO\'s does, use "UTC".']
    if is_british:
        lines += [
            _noted('currency = "GBP"', "results are in euros all the same"),
            _noted("product_minutes = 60", "N2EX trades whole hours"),
            _noted('gate_closure = "10:50"', "09:50 in London; only bidding uses it"),
        ]
    return lines


def _file(answers: Answers) -> str:
    """Return the spec of a prices file. Its times stay local on the auction's clock too."""
    zone = answers.zone
    clock = f', timezone = "{zone.local_timezone}"' if zone.hours_ahead < 0 else ""
    return f"{{ file = {_string(str(answers.prices_file))}{clock} }}"


def _noted(line: str, comment: str) -> str:
    return f"{line + '  ':{_COMMENT_COLUMN}}# {comment}"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _string(text: str) -> str:
    """Return text as a TOML string. The standard library cannot write TOML's escapes."""
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08X}" for c in escaped) + '"'
