"""What a live plan says of the bids that it delivers."""

from collections.abc import Iterator, Sequence

import numpy as np

from crosstide.model.calendar import HOUR_S
from crosstide.model.check import RELATIVE_TOLERANCE
from crosstide.planning.commitment import Commitment
from crosstide.planning.continuity import span_s
from crosstide.planning.document import Document
from crosstide.planning.positions import Positions
from crosstide.planning.provenance import Notice
from crosstide.planning.settlement import deviation_notices
from crosstide.planning.steps import DECIMALS, Row

_NO_BIDS = "no bid sheet was made before the gate closed, so there are no positions to deliver"


def against_bids(
    steps: Sequence[Row], markets: Sequence[str], commitment: Commitment | None, rating_mw: float
) -> Document:
    """The plan's `bids`, and its `steps` with how far each departs from them."""
    start_s, end_s = np.array([span_s(step) for step in steps]).T
    committed = commitment.positions if commitment else Positions(start_s, {})
    names = list({*markets, *committed.by_market_mw})
    # A fallback's steps may be longer than the bids' own.
    at_s = np.union1d(start_s, committed.start_s)
    off_mw = Positions.in_rows(steps, names).at(at_s, names) - committed.at(at_s, names)
    off_mw[abs(off_mw) <= max(RELATIVE_TOLERANCE * rating_mw, 10.0**-DECIMALS)] = 0.0
    off_mwh = off_mw * np.diff(at_s, append=end_s[-1]) / HOUR_S
    net_mwh = np.add.reduceat(off_mwh.sum(axis=0), np.searchsorted(at_s, start_s))
    net_mw = (net_mwh * HOUR_S / (end_s - start_s)).round(DECIMALS) + 0.0
    return {
        "bids": {
            "revision": commitment.revision if commitment else None,
            "deviation_mwh": round(float(abs(off_mwh).sum()), DECIMALS),
        },
        "steps": [
            {**row, "deviation_mw": mw} for row, mw in zip(steps, net_mw.tolist(), strict=True)
        ],
    }


def bid_notices(bids: Document) -> Iterator[Notice]:
    if bids["revision"] is None:
        yield Notice(code="no_bids", message=_NO_BIDS)
    yield from deviation_notices(bids["deviation_mwh"])
