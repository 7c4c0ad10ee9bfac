"""British prices in a table on a CKAN data portal, as NESO and LCCC run."""

import logging
import re
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from crosstide.clock import Clock
from crosstide.config.sources import SourceSettings
from crosstide.http_client import Reply
from crosstide.model.calendar import DAY_S, HOUR_S
from crosstide.model.series import Series
from crosstide.sources import replies
from crosstide.sources.base import HttpProvider
from crosstide.sources.client import Client, RateLimit
from crosstide.sources.provider import BadReplyError, FetchError, Item, Notes, Query, quoted
from crosstide.sources.transport import Request

log = logging.getLogger(__name__)

DOUBT_EVERY_S = 3 * HOUR_S


@dataclass(frozen=True)
class Download:
    """All that a table held from `since_s` on, kept so that one download serves many spans."""

    series: Series
    rows: int
    since_s: int
    fetched_s: float

    def serves(self, start_s: int, now_s: float, keep_s: float) -> bool:
        return self.since_s <= start_s and 0 <= now_s - self.fetched_s < keep_s


class Table:
    def __init__(self, client: Client, clock: Clock, url: str, dataset: str, known_id: str) -> None:
        self._client, self._clock, self._dataset = client, clock, dataset
        self._portal = re.sub(r"/(api/3|datastore/dump)(/.*)?$", "", url)
        self._id = known_id
        self._looked_up_s: float | None = None
        self._doubted_s = 0.0
        self._look_up_limit = RateLimit(1, window_s=1.0)
        self._notes: Notes | None = None

    def remember_in(self, notes: Notes) -> None:
        """Keep the table's id in these notes, so that a restart need not look it up again."""
        self._notes = notes
        if (note := notes.get(f"table:{self._dataset}")) and note["portal"] == self._portal:
            self._id, self._looked_up_s = note["id"], note["looked_up_s"]
            self._doubted_s = note["doubted_s"]

    def page(self, sort: str, limit: int, offset: int = 0) -> tuple[list[Any], bool]:
        """Return some rows, and whether the portal says that they are the last."""
        params: dict[str, str | int] = {"limit": limit, "offset": offset, "sort": sort}
        params["resource_id"] = self._resource_id()
        result = _result(self._get("/api/3/action/datastore_search", params))
        rows, total = replies.listed(replies.field(result, "records")), result.get("total")
        is_counted = isinstance(total, int) and not result.get("total_was_estimated")
        return rows, not rows or (is_counted and offset + len(rows) >= total)

    def dump(self) -> Reply:
        return self._get(f"/datastore/dump/{self._resource_id()}", {})

    def _get(self, path: str, params: dict[str, str | int]) -> Reply:
        reply = self._client.send(Request(self._portal + path, params), tolerate=(404,))
        if reply.status == 404:
            self._doubt_id()
            raise self._client.fault_of(reply)
        return reply

    def _doubt_id(self) -> None:
        """Have the table's id looked up again after a 404, but seldom, as outages give 404s too."""
        if abs(self._clock() - self._doubted_s) >= DOUBT_EVERY_S:
            self._doubted_s = self._clock()
            self._looked_up(None)

    def _looked_up(self, at_s: float | None) -> None:
        self._looked_up_s = at_s
        if self._notes:
            times = {"looked_up_s": at_s, "doubted_s": self._doubted_s}
            self._notes.put(
                f"table:{self._dataset}", {"portal": self._portal, "id": self._id, **times}
            )

    def _resource_id(self) -> str:
        """Return the table's id, which is looked up daily. If that fails, the last one serves."""
        now_s = self._clock()
        if self._looked_up_s is None or abs(now_s - self._looked_up_s) >= DAY_S:
            request = Request(f"{self._portal}/api/3/action/package_show", {"id": self._dataset})
            try:
                reply = self._client.send(request, limit=self._look_up_limit)
                self._id = _chosen_id(_result(reply), self._id)
            except FetchError as fault:
                if fault.kind in ("unreachable", "rate_limited") or fault.retry_after_s:
                    raise
                log.debug("Keeping the known table of %s: the portal %s", self._dataset, fault)
            self._looked_up(now_s)
        return self._id


class BritishPrices(HttpProvider):
    chunk_days = 366
    items: ClassVar[frozenset[Item]] = frozenset({"price"})
    dataset: ClassVar[str]
    known_id: ClassVar[str]
    # The daemon watches for new rows; a command is served by what it saw first.
    watched_every_s: ClassVar[int]

    def __init__(self, settings: SourceSettings, clock: Clock, patient: bool) -> None:
        super().__init__(settings, clock, patient)
        self._table = Table(self.client, clock, self.url, self.dataset, self.known_id)
        self._download: Download | None = None
        self._keep_s = DAY_S if patient else self.watched_every_s

    def follow_timetable(self, notes: Notes) -> None:
        super().follow_timetable(notes)
        self._table.remember_in(notes)

    def _validate(self, query: Query) -> None:
        self._require_zone(query.zone, {"GB"})
        self._require_currency(query, "GBP")

    def _fetch(self, query: Query, start_s: int, end_s: int) -> Series:
        now_s = self.clock()
        if not (self._download and self._download.serves(start_s, now_s, self._keep_s)):
            self._download = self._download_since(start_s, now_s)
        series, count = self._download.series, self._download.rows
        return self._watched(query, (start_s, end_s), series, count, "each price is null")

    @abstractmethod
    def _download_since(self, start_s: int, now_s: float) -> Download: ...


def _result(reply: Reply) -> Any:
    document = replies.json_of(replies.text_of(reply.body))
    if isinstance(document, dict) and document.get("success") is False:
        raise BadReplyError(f"it reports {quoted(document.get('error'))}")
    return replies.field(document, "result")


def _chosen_id(package: Any, known_id: str) -> str:
    resources = replies.listed(replies.field(package, "resources"))
    ids = [
        str(replies.field(resource, "id"))
        for resource in resources
        if isinstance(resource, dict) and resource.get("datastore_active", True)
    ]
    usable = [found for found in ids if re.fullmatch(r"[A-Za-z0-9_-]{1,100}", found)]
    return known_id if known_id in usable or not usable else usable[0]
