"""ENTSO-E's zones and requests, as entsoe-py has them. Import this only when it is needed."""

import io
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from functools import partial
from typing import Any

import pandas as pd
import requests
from entsoe import Area, EntsoeRawClient

from crosstide.errors import InputError
from crosstide.sources.provider import Item, Query, zone_name
from crosstide.sources.providers.entsoe_documents import PLANTS

# Sends a request's parameters, and returns the text of the reply.
Send = Callable[[Mapping[str, str | int]], str]

# Of the names that share an EIC code, this has the usual one.
NAME_BY_CODE: dict[str, str] = {area.code: area.name for area in Area}
_CODES = {zone_name(name): area.code for name, area in Area.__members__.items() if name != "UK"}
_CODES |= {code: code for code in NAME_BY_CODE}
# Germany's prices, borders and forecasts are those of its bidding zone.
_CODES["DE"] = _CODES["DE_LU"]
_DAY_AHEAD = "A01"
# entsoe-py would log the real token, so it gets this one. The real one goes in a header.
_NO_TOKEN = "withheld"


def area_code(zone: str) -> str:
    """Return the EIC code of a zone that is given by name or by code."""
    name = zone_name(zone)
    code: str | None = _CODES.get(zone.strip().upper()) or _CODES.get(name)
    if code is None:
        near = get_close_matches(name, _CODES, n=1)
        hint = f"did you mean {near[0]}?" if near else "set the zone to a name such as BE or DE_LU"
        raise InputError(f"ENTSO-E has no zone {zone!r}: {hint}")
    return code


def ask(query: Query, start_s: int, end_s: int, send: Send) -> str:
    """Have entsoe-py request this span of whole hours through `send`, and return the document.

    The query's zones are EIC codes.
    """
    zone, border = (query.zone,), (query.zone, query.to_zone)
    with _Session(send) as session:
        # One attempt, since the provider retries by its own rules.
        client = EntsoeRawClient(_NO_TOKEN, session, retry_count=1, retry_delay=0)
        by_item: dict[Item, Callable[..., str]] = {
            "price": partial(client.query_day_ahead_prices, *zone),
            "schedule": partial(client.query_scheduled_exchanges, *border, dayahead=True),
            "physical": partial(client.query_crossborder_flows, *border),
            "capacity": partial(client.query_net_transfer_capacity_dayahead, *border),
            "rent": partial(
                client.query_offered_capacity,
                *border,
                contract_marketagreement_type=_DAY_AHEAD,
                implicit=False,
            ),
            "load": partial(client.query_load_forecast, *zone),
            **{
                item: partial(client.query_wind_and_solar_forecast, *zone, psr_type=plant)
                for item, plant in PLANTS.items()
            },
        }
        start, end = (pd.Timestamp(at_s, unit="s", tz="UTC") for at_s in (start_s, end_s))
        return by_item[query.item](start=start, end=end)


class _Session(requests.Session):
    """Hands each of entsoe-py's requests to `send`, which has the URL, token and deadline."""

    def __init__(self, send: Send) -> None:
        super().__init__()
        self._send = send

    def request(self, method: Any, url: Any, params: Any = None, *_: Any, **__: Any) -> Any:
        text = self._send({key: each for key, each in params.items() if key != "securityToken"})
        # With no content type, entsoe-py leaves even "no matching data" to our parser.
        response = requests.Response()
        response.status_code, response.encoding = 200, "utf-8"
        response.raw = io.BytesIO(text.encode())
        return response
