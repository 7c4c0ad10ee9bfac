"""What settings, events and the site leave to the battery. It shares no code with the planner."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from crosstide.model.events import Outage
from tests.life.connection import Connection
from tests.life.world import DAY_S, HOUR_S, STANDING_HOURS, Settings, local

# A day may end ready for what comes in this time after it.
FORESIGHT_S = 2 * DAY_S


def touches(event, start_s, end_s):
    return event.start_s < end_s and (event.end_s is None or start_s < event.end_s)


class Amounts(NamedTuple):
    """Power and energy: what blocks hold back, or what is left for them."""

    charge_mw: float
    discharge_mw: float
    floor_mwh: float
    headroom_mwh: float


class Limits(NamedTuple):
    # What may be traded, after outages, blocked power and the connection.
    charge_mw: float
    discharge_mw: float
    link_mw: float
    # What outages leave of the ratings, to charge and to discharge.
    ratings_mw: tuple[float, float]
    held: Amounts
    connection: Connection | None

    @property
    def held_mwh(self):
        return self.held.floor_mwh, self.held.headroom_mwh

    @property
    def free_range_mw(self):
        return self.connection.free_range_mw(self.held.charge_mw, self.held.discharge_mw)

    @property
    def forced_mw(self):
        """The power that keeps the connection within its limits, or 0 if the battery may idle."""
        return self.needed_mw(0.0, 0.0)

    @property
    def for_room_mw(self):
        """The power that makes room for as much of what is blocked as fits between the limits."""
        if not (site := self.connection):
            return 0.0
        least_mw, most_mw = self.free_range_mw
        return self.needed_mw(least_mw + site.import_mw, site.export_mw - most_mw)

    def needed_mw(self, charge_mw, discharge_mw):
        """The power nearest to 0 at which the connection has room for this much more each way."""
        if not self.connection:
            return 0.0
        in_mw, out_mw = self.connection.room_mw
        return max(charge_mw - in_mw, 0.0) or min(out_mw - discharge_mw, 0.0)

    def spare(self, settings, power_mw, charges_mwh, asked_mw=None):
        """What is left at this power and these charges, once all that is held has been served.

        With no `asked_mw` of generation, each direction has the generation that suits it best.
        """
        in_mw = self.ratings_mw[0] - max(-power_mw, 0)
        out_mw = self.ratings_mw[1] - max(power_mw, 0)
        if site := self.connection:
            most_mw, least_mw = (math.inf, 0.0) if asked_mw is None else (asked_mw, asked_mw)
            in_mw = min(in_mw, site.import_mw + site.flow_mw(power_mw, most_mw))
            out_mw = min(out_mw, site.export_mw - site.flow_mw(power_mw, least_mw))
        above_mwh = min(charges_mwh) - settings.min_soc_mwh
        whole = in_mw, out_mw, above_mwh, settings.capacity_mwh - max(charges_mwh)
        return Amounts(*(max(each, 0) - held for each, held in zip(whole, self.held, strict=True)))


class Cell(NamedTuple):
    """A step of the oracle's own. The band is for its end."""

    start_s: int
    end_s: int
    limits: Limits
    floor_mwh: float
    ceiling_mwh: float

    @property
    def hours(self):
        return (self.end_s - self.start_s) / HOUR_S

    def shortfall_mwh(self, soc_mwh):
        return max(self.floor_mwh - soc_mwh, soc_mwh - self.ceiling_mwh, 0.0)


@dataclass
class Conditions:
    """All that limits the battery, at one moment of its life."""

    settings: Settings
    events: Sequence
    # The site in the hour that starts at this time; None if there is no site.
    connection_at: Callable[[int], Connection | None]
    _known: dict = field(default_factory=dict, init=False)

    def limits(self, start_s, end_s):
        """The limits under all that touches a span, which lies within one hour."""
        if (start_s, end_s) not in self._known:
            self._known[start_s, end_s] = self._limits(start_s, end_s)
        return self._known[start_s, end_s]

    def limits_of_hour(self, at_s):
        return self.limits(at_s - at_s % HOUR_S, at_s - at_s % HOUR_S + HOUR_S)

    def cells(self, start_s, end_s, step_s, splits_s=()):
        """A window holds at both ends of every whole step that it touches."""
        starts_s = range(start_s - start_s % step_s, end_s + step_s, step_s)
        whole = {at_s: self.limits(at_s, at_s + step_s) for at_s in starts_s}
        edges_s = sorted(s for s in {start_s, *whole, *splits_s} if start_s <= s <= end_s)
        cells = []
        for from_s, to_s in pairwise(edges_s):
            limits, following = (whole[at_s - at_s % step_s] for at_s in (from_s, to_s))
            cells.append(Cell(from_s, to_s, limits, *self._band_mwh(limits, following)))
        return cells

    def ready_band_mwh(self, midnight_s):
        """The charges from which hourly steps can reach every later block and keep the connection.

        The floor and the ceiling are worked out apart, backwards in time, and so they may cross.
        """
        settings = self.settings
        floor_mwh = headroom_mwh = 0.0
        for at_s in reversed(range(midnight_s, midnight_s + FORESIGHT_S, HOUR_S)):
            limits = self.limits_of_hour(at_s)
            held = limits.held
            out_mw = min(max(limits.needed_mw(held.charge_mw, -math.inf), 0), limits.ratings_mw[1])
            in_mw = min(
                max(-limits.needed_mw(-math.inf, held.discharge_mw), 0), limits.ratings_mw[0]
            )
            gained_mwh = settings.stored_mwh(out_mw or -limits.charge_mw, HOUR_S)
            freed_mwh = -settings.stored_mwh(-in_mw or limits.discharge_mw, HOUR_S)
            floor_mwh = max(max(floor_mwh, held.floor_mwh) - gained_mwh, held.floor_mwh)
            headroom_mwh = max(max(headroom_mwh, held.headroom_mwh) - freed_mwh, held.headroom_mwh)
        return settings.min_soc_mwh + floor_mwh, settings.capacity_mwh - headroom_mwh

    def _limits(self, start_s, end_s):
        settings = self.settings
        touching = [event for event in self.events if touches(event, start_s, end_s)]
        outages = [event for event in touching if isinstance(event, Outage)]
        blocks = [event.blocked for event in touching if not isinstance(event, Outage)]
        held = Amounts(*(sum(getattr(each, key) for each in blocks) for key in Amounts._fields))
        if settings.standing_floor_mwh and local(start_s).hour in STANDING_HOURS:
            held = held._replace(floor_mwh=held.floor_mwh + settings.standing_floor_mwh)
        left_mw = min((each.available_mw for each in outages if not each.link), default=math.inf)
        ratings_mw = min(settings.charge_mw, left_mw), min(settings.discharge_mw, left_mw)
        site = self.connection_at(start_s - start_s % HOUR_S)
        in_mw, out_mw = map(min, ratings_mw, site.room_mw) if site else ratings_mw
        link_mw = min((each.available_mw for each in outages if each.link), default=math.inf)
        trading_mw = max(in_mw - held.charge_mw, 0), max(out_mw - held.discharge_mw, 0)
        return Limits(*trading_mw, link_mw, ratings_mw, held, site)

    def _band_mwh(self, *limits):
        """The floor and the ceiling under all these limits. A floor outranks headroom."""
        settings = self.settings
        floor_mwh = settings.min_soc_mwh + max(each.held.floor_mwh for each in limits)
        floor_mwh = min(floor_mwh, settings.capacity_mwh)
        ceiling_mwh = settings.capacity_mwh - max(each.held.headroom_mwh for each in limits)
        return floor_mwh, max(ceiling_mwh, floor_mwh)
