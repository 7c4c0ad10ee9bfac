"""What must hold of a soak's offers and awards. Each check gives its faults as sentences."""

from crosstide.model.calendar import HOUR_S, parse_utc_s

# A millionth of the capacity and of the rating, as in the check of each plan.
TOLERANCE = 1e-4
CLOSE_EUR = 0.01


class Awards:
    """Judges each document as it was made, beside the offer that stood then."""

    def __init__(self, battery, reserve, prices, reports) -> None:
        """`prices` are the auction's, and `reports` the operator's: when, the day, and each MW."""
        self._battery, self._hours = battery, reserve["sustain_minutes"] / 60
        self._prices, self._reports = prices, reports

    def faults(self, kind: str, document: dict, offer: dict | None):
        name = f"{document['day']}: revision {document['revision']} of the {kind}"
        if kind == "offers" and document["created_at"] >= document["gate_closure"]:
            yield f"{name} was made after its gate"
        if kind == "offers" and not document["ladders"]:
            yield f"{name} has no blocks"
        if kind != "offers":
            now_s = parse_utc_s(document["created_at"])
            awards = document.get("reserve_awards", ())
            found = [*self._of_steps(kind, document, offer, now_s)]
            if kind == "plan" and offer:
                found += self._of_awards(awards, offer, now_s)
            yield from (f"{name} {fault}" for fault in found[:1])

    def _possible_mw(self, offer: dict, index: int, now_s: int) -> dict[str, set[float]]:
        """By origin. Two reports may come within one second of the driven clock."""
        ladder = offer["ladders"][index]
        reports = [
            (at_s, each[index])
            for at_s, day, each in self._reports
            if day == offer["day"] and at_s <= now_s and each[index] is not None
        ]
        earlier = [power_mw for at_s, power_mw in reports if at_s < now_s][-1:]
        possible = {"reported": {*earlier, *(mw for at_s, mw in reports if at_s == now_s)}}
        if not earlier:
            cleared = (r for r in ladder["rungs"] if r["price_eur_per_mw_h"] <= self._price(ladder))
            possible["assumed"] = {sum(rung["volume_mw"] for rung in ladder["rungs"])}
            if now_s >= parse_utc_s(offer["gate_closure"]):
                possible["inferred"] = {sum(rung["volume_mw"] for rung in cleared)}
        return possible

    def _price(self, block: dict) -> float:
        span_s = parse_utc_s(block["start"]), parse_utc_s(block["end"])
        return float(self._prices.window(*span_s).values.mean())

    def _of_awards(self, awards, offer: dict, now_s: int):
        if [each["start"] for each in awards] != [each["start"] for each in offer["ladders"]]:
            yield "does not state an award for each block"
            return
        for index, award in enumerate(awards):
            price = award["price_eur_per_mw_h"]
            if award["awarded_mw"] not in self._possible_mw(offer, index, now_s).get(
                award["origin"], ()
            ):
                yield f"states {award}, which is neither the offer's nor the operator's"
            if price is not None and abs(price - self._price(award)) > TOLERANCE:
                yield f"states {award}, which is not at the auction's price"

    def _of_steps(self, kind: str, document: dict, offer: dict | None, now_s: int):
        soc_mwh, total_eur = document["start_soc_mwh"], 0.0
        is_told = "reserve_at_risk" in {each["code"] for each in document["warnings"]}
        is_told |= kind == "bids" and any("shortfall" in w["code"] for w in document["warnings"])
        for step in document["steps"]:
            held_mw, end_s = step.get("FCR_reserve_mw") or 0, parse_utc_s(step["end"])
            if end_s > now_s and held_mw not in self._due_mw(document, offer, step, now_s):
                yield f"holds {held_mw} MW from {step['start']}, which is not what was awarded"
            ends_mwh = soc_mwh + (step.get("soc_correction_mwh") or 0), (soc_mwh := step["soc_mwh"])
            if held_mw and not (is_told or self._is_ready(held_mw, step["power_mw"], ends_mwh)):
                yield f"cannot deliver {held_mw} MW from {step['start']}, and does not say so"
            hours = (end_s - parse_utc_s(step["start"])) / HOUR_S
            unheld_mw = step.get("FCR_reserve_unavailable_mw") or 0
            if unheld_mw > TOLERANCE and end_s > now_s and not is_told:
                yield f"leaves out {unheld_mw} MW from {step['start']}, and does not say why"
            paid_mw = held_mw - unheld_mw
            total_eur += paid_mw * hours * (step.get("FCR_reserve_price_eur_per_mw_h") or 0)
        if abs(document.get("reserve_revenue_eur", 0) - total_eur) > CLOSE_EUR:
            yield f"is not paid the {total_eur} EUR that its steps earn"

    def _due_mw(self, document: dict, offer: dict | None, step: dict, now_s: int) -> set[float]:
        """A sheet does not state its awards, so any that was possible then will do."""
        for index, ladder in enumerate(offer["ladders"] if offer else ()):
            if ladder["start"] <= step["start"] < ladder["end"]:
                if awards := document.get("reserve_awards"):
                    return {awards[index]["awarded_mw"]}
                return set().union(*self._possible_mw(offer, index, now_s).values())
        return {0}

    def _is_ready(self, held_mw: float, power_mw: float, ends_mwh) -> bool:
        battery, energy_mwh = self._battery, held_mw * self._hours
        lacking = (
            power_mw + held_mw - battery["discharge_mw"],
            held_mw - power_mw - battery["charge_mw"],
            battery["min_soc_mwh"] + energy_mwh / battery["discharge_efficiency"] - min(ends_mwh),
            max(ends_mwh) + energy_mwh * battery["charge_efficiency"] - battery["capacity_mwh"],
        )
        return max(lacking) <= 2 * TOLERANCE
