"""Every metric's name, labels and meaning. A released name never changes."""

from enum import Enum, unique
from typing import Literal

PREFIX = "crosstide_"
# The days, up to yesterday, that settlements are added over. None is all of them.
WINDOW_DAYS = {"1d": 1, "30d": 30, "all": None}
_DAY, _MARKET, _LINK = ("day",), ("market",), ("link",)
_CHANNEL, _WINDOW, _RESERVE = ("channel",), ("window",), ("reserve",)


@unique
class Metric(Enum):
    """Each is published as its name in lower case, after the prefix."""

    # Sums over the steps that have ended. They are gauges: revenue can fall, and a store restored
    # from a backup would pass for a counter's reset.
    REVENUE_EUR = "Revenue of all the steps that have ended, before wear.", _MARKET
    BOUGHT_MWH = "Energy bought in all the steps that have ended, at the meter.", _MARKET
    SOLD_MWH = "Energy sold in all the steps that have ended, at the meter.", _MARKET
    RESERVE_REVENUE_EUR = "Pay for reserves in all the steps that have ended.", _RESERVE
    WEAR_COST_EUR = "Wear cost of all the steps that have ended.", ()
    CYCLES = "Cycles so far, weighted by depth and counted day by day.", ()
    EQUIVALENT_FULL_CYCLES = "Energy drawn from the cells so far, in capacities.", ()

    BATTERY_CAPACITY_MWH = "The battery's configured capacity.", ()
    BATTERY_MIN_SOC_MWH = "The battery's configured minimum charge.", ()
    BATTERY_CYCLE_LIFE = "The cycles that the battery is configured to last.", ()

    # The running step.
    SETPOINT_MW = "Planned power at the meter now, positive when discharging.", ()
    MARKET_POWER_MW = "The market's share of the setpoint, positive when selling.", _MARKET
    SOC_MWH = "The charge now, by the plan and the latest report beyond the tolerance.", ()
    PRICE_EUR_PER_MWH = "Price at the market now, before rent and link losses.", _MARKET
    ENVELOPE_MW = "The most that may be bought or sold now.", ("market", "direction")
    LINK_FLOW_MW = "Expected flow now, positive away from the battery.", _LINK
    LINK_CAPACITY_MW = "Capacity now, away from the battery.", _LINK
    LINK_ROOM_MW = "Room left for the battery now.", ("link", "direction")
    LINK_CONGESTION_RATIO = "Share of the battery's power with no room now.", ("link", "direction")
    BLOCKED_MWH = "Energy held back for blocks and awarded reserves now.", ("side",)
    BLOCKED_MW = "Power held back for blocks and awarded reserves now.", ("direction",)
    RESERVE_MW = "Paid reserve that is held now. It is a part of what is blocked.", _RESERVE
    RESERVE_PRICE_EUR_PER_MW_HOUR = "What the reserve pays now.", _RESERVE
    SHORTFALL_MWH = "How far the running step misses a block, the minimum or the target.", ()
    SITE_FLOW_MW = "Planned flow at the connection now, positive when exporting.", ()
    SITE_LIMIT_MW = "The connection's limit now.", ("direction",)
    SITE_GENERATION_MW = "The site's generation now, used or curtailed.", ("state",)
    SITE_LOAD_MW = "The site's load now, without the battery's auxiliaries.", ()
    MONEY_EUR_PER_HOUR = "What the running step earns and pays. Costs are negative.", ("item",)

    MEASURED_SOC_MWH = "The last charge that an operator reported.", ()
    MEASURED_SOC_TIMESTAMP_SECONDS = "When the last reported charge was measured.", ()
    ACTIVE_EVENTS = "Outages and emergency blocks that hold now.", ("kind",)

    # Today's and tomorrow's latest revision.
    PLAN_AVAILABLE = "1 if the day has a plan, a fallback included.", _DAY
    PLAN_STATUS = "1 for the status of the day's plan.", ("day", "status")
    PLAN_DEADLINE_TIMESTAMP_SECONDS = "When the day must have a plan: daemon.hold_at.", _DAY
    PLAN_REVISION = "The number of the day's latest revision.", _DAY
    PLAN_REVISED_TIMESTAMP_SECONDS = "When the day's latest revision was made.", _DAY
    PLAN_REVENUE_EUR = "Revenue planned for the whole day, before wear.", ("day", "market")
    PLAN_RESERVE_REVENUE_EUR = "Pay for reserves over the whole day.", ("day", "reserve")
    PLAN_WEAR_COST_EUR = "Wear cost planned for the whole day.", _DAY
    PLAN_MONEY_EUR = "The planned revenue, item by item. Costs are negative.", ("day", "item")
    PLAN_SITE_EXCESS_MW = "The most that a step yet to end is beyond the connection's limit.", _DAY
    PLAN_CYCLES = "Cycles planned for the whole day.", _DAY
    PLAN_BLOCK_SHORTFALL_MWH = "The most blocked energy lacking in a step yet to end.", _DAY
    PLAN_BLOCK_SHORTFALL_MW = "The most blocked power lacking in a step yet to end.", _DAY
    PLAN_SOLVE_SECONDS = "How long the latest revision took to solve.", _DAY
    PLAN_GAP_RATIO = "How much more than the latest revision a plan might earn.", _DAY
    PLAN_REVISIONS_TOTAL = "Revisions of plans that were stored.", ("status",)
    PLAN_FAILURES_TOTAL = "Solves that gave no plan, or one that failed its check.", ()
    SOLVES_TOTAL = "Solves behind the stored revisions.", ()
    SOLVE_SECONDS_TOTAL = "Time spent on the solves behind the stored revisions.", ()

    INPUT_STATE = "1 for the state of an input in the day's plan.", ("day", "input", "state")
    INPUT_MISSING_SECONDS = "How much of the day the input has no value for.", ("day", "input")
    INPUT_SUPPLIED_SECONDS = (
        "How much of the day a source or a stand-in supplied.",
        ("day", "input", "source"),
    )
    SOURCE_FAILING = "1 if the source is needed and its last answer failed.", ("source", "series")
    SOURCE_LAST_SUCCESS_TIMESTAMP_SECONDS = "When the source last answered.", ("source", "series")
    FETCH_FAILURES_TOTAL = "Failed requests and unreadable files.", ("source", "kind")

    BIDS_AVAILABLE = "1 if the day has a bid sheet.", _DAY
    BIDS_DEADLINE_TIMESTAMP_SECONDS = "The earliest gate closure for the day.", _DAY
    OFFER_AVAILABLE = "1 if the day has an offer of reserves.", _DAY
    OFFER_DEADLINE_TIMESTAMP_SECONDS = "When the day's offer of reserves becomes binding.", _DAY
    RESERVE_ASSUMED_MW = "The most that a binding offer holds in a period with no result.", _DAY
    RESERVE_AT_RISK_MW = "The most awarded in a step yet to end that cannot deliver it.", _DAY

    # Over days that were bid for and have ended.
    SETTLEMENT_REVENUE_EUR = "Expected, settled and perfect-foresight revenue.", ("window", "basis")
    CAPTURE_RATE = "The bids' share of the perfect-foresight profit, after wear.", _WINDOW
    GROUPS_GAIN_EUR = "What exclusive groups added over fixed volumes, after wear.", _WINDOW
    FORECAST_ERROR_EUR_PER_MWH = "Mean absolute error of the price forecast.", ("window", "market")
    DEVIATION_MWH = "Energy delivered otherwise than it was committed.", _WINDOW
    CURTAILED_MWH = "Energy that realised link flows would have curtailed.", _WINDOW

    DELIVERY_BACKLOG = "Documents waiting for the channel.", _CHANNEL
    DELIVERY_OLDEST_TIMESTAMP_SECONDS = "When the oldest waiting document was queued.", _CHANNEL
    DELIVERY_FAILING = "1 if the channel's last attempt failed.", _CHANNEL
    DELIVERY_STOPPED = "1 if the receiver answered 410 Gone, until a reload.", _CHANNEL
    DELIVERIES_TOTAL = "Documents that the channel has taken.", _CHANNEL
    DELIVERY_FAILURES_TOTAL = "Attempts to deliver that failed.", _CHANNEL
    DELIVERIES_DROPPED_TOTAL = "Documents given up without being delivered.", _CHANNEL

    BUILD_INFO = "Always 1; the label gives the version.", ("version",)
    SYNTHETIC = "1 if any input is made up, as in the demo.", ()
    REVIEW_LAST_SUCCESS_TIMESTAMP_SECONDS = "When this process last finished a review.", ()
    REVIEW_FAILING = "1 if the last review ended in an error.", ()
    REVIEW_STALLED = "1 if no review has ended for longer than slow sources can explain.", ()
    RELOAD_REFUSED = "1 if the last reload was refused, so that the old settings stay.", ()

    def __init__(self, meaning: str, labels: tuple[str, ...]) -> None:
        self.meaning, self.labels = meaning, labels

    @property
    def public_name(self) -> str:
        return PREFIX + self.name.lower()

    @property
    def kind(self) -> Literal["counter", "gauge"]:
        return "counter" if self.name.endswith("_TOTAL") else "gauge"


# A metric, its label values in order, and its value. None is unknown, and is left out.
Reading = tuple[Metric, tuple[str, ...], float | None]
