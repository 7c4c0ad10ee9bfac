"""A study as one HTML page that needs nothing else."""

from collections.abc import Iterator
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, select_autoescape
from markupsafe import Markup

from crosstide import __version__
from crosstide.config.root import Config
from crosstide.studies.cases.indices import Row
from crosstide.studies.reports.findings import Findings, cell, flattened
from crosstide.studies.reports.wording import caveats

# A longer table belongs in the CSV.
MOST_ROWS_SHOWN = 200


@cache
def templates() -> Environment:
    return Environment(
        loader=PackageLoader("crosstide.studies.reports"),
        autoescape=select_autoescape(),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render_report(findings: Findings, config: Config, provenance: Row) -> str:
    from crosstide.studies.reports.drawing import svg

    shown = (chart for chart in findings.charts if not chart.is_empty)
    charts = [(chart, Markup(svg(chart, f"c{n}"))) for n, chart in enumerate(shown)]
    return (
        templates()
        .get_template("report.html")
        .render(
            findings=findings,
            data=provenance,
            caveats=list(caveats(provenance)),
            charts=charts,
            settings=list(_settings(config)),
            most_rows=MOST_ROWS_SHOWN,
            version=__version__,
        )
    )


def _settings(config: Config) -> Iterator[tuple[str, str]]:
    """Yield the settings that decide a result, without paths and addresses."""
    shown = {"timezone", "battery", "markets", "links", "site", "planning", "economics", "island"}
    tables = config.model_dump(include=shown | {"reserves"}, exclude_unset=True)
    tables["blocking"] = {
        str(n): block.model_dump(exclude_unset=True) for n, block in enumerate(config.blocking, 1)
    }
    for key, value in flattened(tables):
        items = value if isinstance(value, tuple) else (value,)
        if key.startswith("blocking.") and key.endswith((".hours", ".dates")):
            items = tuple(" to ".join(map(_window_end, window)) for window in items)
        if not any(isinstance(item, dict) or item is None for item in items):
            yield (
                key,
                ", ".join(cell(x, ",.12g" if isinstance(x, int | float) else "") for x in items),
            )


def _window_end(end: object) -> str:
    return f"{end // 60:02}:{end % 60:02}" if isinstance(end, int) else str(end)
