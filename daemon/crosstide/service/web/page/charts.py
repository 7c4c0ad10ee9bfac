"""A day's charts: prices, each market's power inside its envelope, and the charge."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from crosstide.documents.plan import Document
from crosstide.live.charge import span_s
from crosstide.service.web.page.axes import Plot, Point, TimeAxis, ValueAxis

# The style sheet has this many colours for markets.
_COLOURS = 8


@dataclass(frozen=True)
class Chart:
    kind: str
    title: str
    unit: str
    axis: ValueAxis
    # Each with its CSS classes: the paths in drawing order, and the legend's words.
    paths: Sequence[tuple[str, str]]
    legend: Sequence[tuple[str, str]]
    # Shown in place of a chart that has nothing to draw.
    remark: str = ""


@dataclass(frozen=True)
class Scales:
    """Shared by the days on a page, so that they can be compared by eye."""

    price: ValueAxis
    power: ValueAxis
    charge: ValueAxis
    colours: Mapping[str, str]

    @classmethod
    def of(cls, documents: Sequence[Document]) -> Self:
        names = dict.fromkeys(name for each in documents for name in each["markets"])
        ratings = [each["battery"] for each in documents]
        rated_mw = max((max(r["charge_mw"], r["discharge_mw"]) for r in ratings), default=0) or 1
        capacity_mwh = max((each["capacity_mwh"] for each in ratings), default=1)
        # Ratings that apply at the cells let a little more through the meter.
        limits_mw = (row["charge_limit_mw"] for each in documents for row in each["envelopes"])
        most_mw = 1.06 * max([rated_mw, *limits_mw])
        return cls(
            ValueAxis.around(
                price
                for each in documents
                for name in names
                for price in _prices(each, name)
                if price is not None
            ),
            ValueAxis(-most_mw, most_mw, (-rated_mw, 0, rated_mw)),
            ValueAxis(0, capacity_mwh, (0, capacity_mwh / 2, capacity_mwh)),
            {name: f"m{index % _COLOURS}" for index, name in enumerate(names)},
        )


def draw(document: Document, time: TimeAxis, scales: Scales) -> Iterator[Chart]:
    spans = [span_s(step) for step in document["steps"]]
    yield _price_chart(document, Plot(time, scales.price, spans), scales.colours)
    for name in document["markets"]:
        yield _power_chart(document, Plot(time, scales.power, spans), name, scales.colours[name])
    yield _charge_chart(document, Plot(time, scales.charge, spans))


def charge_points(document: Document) -> Iterator[Point]:
    """A measurement shows as a jump at the start of the step that took it in."""
    soc_mwh = document["start_soc_mwh"]
    for step in document["steps"]:
        start_s, end_s = span_s(step)
        yield start_s, soc_mwh + step.get("soc_correction_mwh", 0.0)
        soc_mwh = step["soc_mwh"]
        yield end_s, soc_mwh


def _prices(document: Document, name: str) -> list[float | None]:
    return [step.get(f"{name}_price_eur_per_mwh") for step in document["steps"]]


def _price_chart(document: Document, plot: Plot, colours: Mapping[str, str]) -> Chart:
    is_forecast = document.get("kind") == "bids"
    style = "line forecast" if is_forecast else "line"
    lines = {name: plot.stairs(_prices(document, name)) for name in document["markets"]}
    return Chart(
        "price",
        "Forecast price" if is_forecast else "Price",
        "EUR/MWh, before rent and losses",
        plot.y,
        [(f"{style} {colours[name]}", path) for name, path in reversed(lines.items()) if path],
        [
            (f"line {colours[name]}", name if path else f"{name}: no prices")
            for name, path in lines.items()
        ],
        "" if any(lines.values()) else "No prices for this day",
    )


def _power_chart(document: Document, plot: Plot, name: str, colour: str) -> Chart:
    power_mw = [step.get(f"{name}_mw") or 0.0 for step in document["steps"]]
    paths = [(f"power {colour}", plot.band([0.0] * len(power_mw), power_mw))]
    legend = [(f"power {colour}", "+ sells, \N{MINUS SIGN} buys")]
    if limits := [row["markets"].get(name, {}) for row in document["envelopes"]]:
        lows_mw = [-each.get("buy_limit_mw", 0.0) for each in limits]
        highs_mw = [each.get("sell_limit_mw", 0.0) for each in limits]
        paths.insert(0, (f"envelope {colour}", plot.band(lows_mw, highs_mw)))
        legend.append((f"envelope {colour}", "envelope"))
    return Chart("market", name, "MW", plot.y, paths, legend)


def _charge_chart(document: Document, plot: Plot) -> Chart:
    battery, points = document["battery"], list(charge_points(document))
    count, least_mwh = len(plot.spans), battery["min_soc_mwh"]
    paths = [("charge-area", plot.line([(points[0][0], 0), *points, (points[-1][0], 0)]) + "Z")]
    legend = [("line charge", "planned")]
    if blocked := "".join(_blocked_bands(document["envelopes"], battery, plot)):
        paths.append(("blocked", blocked))
        legend.append(("blocked", "blocked"))
    if least_mwh:
        paths.append(("minimum", plot.band([0.0] * count, [least_mwh] * count)))
        legend.append(("minimum", "minimum"))
    paths.append(("line charge", plot.line(points)))
    return Chart("soc", "Charge", "MWh", plot.y, paths, legend)


def _blocked_bands(
    envelopes: Sequence[Mapping[str, Any]], battery: Mapping[str, float], plot: Plot
) -> Iterator[str]:
    """Blocks may add up to more than the battery has; the bands stop at its edges."""
    least_mwh, full_mwh = battery["min_soc_mwh"], battery["capacity_mwh"]
    floors = [min(least_mwh + row["blocked_floor_mwh"], full_mwh) for row in envelopes]
    ceilings = [max(full_mwh - row["blocked_headroom_mwh"], least_mwh) for row in envelopes]
    if any(floor > least_mwh for floor in floors):
        yield plot.band([least_mwh] * len(floors), floors)
    if any(ceiling < full_mwh for ceiling in ceilings):
        yield plot.band(ceilings, [full_mwh] * len(ceilings))
