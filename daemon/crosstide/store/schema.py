"""The stores' tables. To change a released one, append a migration."""

from crosstide.store.database import Schema

_INPUTS_1 = """
CREATE TABLE inputs (
    key TEXT NOT NULL,
    start_s INTEGER NOT NULL,
    end_s INTEGER NOT NULL,
    fetched_s REAL NOT NULL,
    unit TEXT NOT NULL,
    slot_values BLOB NOT NULL,  -- little-endian float64 a quarter-hour, NaN where unknown
    step_minutes BLOB NOT NULL,  -- little-endian int32 a quarter-hour
    PRIMARY KEY (key, start_s, end_s)
);
"""

_HISTORY_1 = """
CREATE TABLE checkpoints (
    key TEXT PRIMARY KEY,
    saved_s REAL NOT NULL,
    steps INTEGER NOT NULL,
    by_day TEXT NOT NULL,
    by_step BLOB NOT NULL
);
CREATE INDEX checkpoints_by_age ON checkpoints (saved_s);
"""

_LIVE_1 = """
-- Every revision of everything published. Both blobs are zlib-compressed JSON.
CREATE TABLE documents (
    kind TEXT NOT NULL,
    day TEXT NOT NULL,
    revision INTEGER NOT NULL,
    created_s REAL NOT NULL,
    status TEXT NOT NULL,
    reason TEXT NOT NULL,
    revenue_eur REAL NOT NULL,
    body BLOB NOT NULL,
    basis BLOB NOT NULL,  -- the inputs and state that it was made from
    PRIMARY KEY (kind, day, revision)
);
-- The totals of each day's latest plan, so that years add up without opening a document.
CREATE TABLE days (
    day TEXT PRIMARY KEY,
    revision INTEGER NOT NULL,
    status TEXT NOT NULL,
    start_soc_mwh REAL NOT NULL,
    end_soc_mwh REAL NOT NULL,
    revenue_eur REAL NOT NULL,
    wear_cost_eur REAL NOT NULL,
    cycles REAL NOT NULL,
    equivalent_full_cycles REAL NOT NULL,
    charged_mwh REAL NOT NULL,
    discharged_mwh REAL NOT NULL
) WITHOUT ROWID;
CREATE TABLE day_markets (
    day TEXT NOT NULL,
    market TEXT NOT NULL,
    revenue_eur REAL NOT NULL,
    bought_mwh REAL NOT NULL,
    sold_mwh REAL NOT NULL,
    PRIMARY KEY (day, market)
) WITHOUT ROWID;
-- One row for each day that was bid for, once its prices have cleared.
CREATE TABLE settlements (
    day TEXT PRIMARY KEY,
    status TEXT NOT NULL,
    expected_revenue_eur REAL NOT NULL,
    settled_revenue_eur REAL NOT NULL,
    perfect_revenue_eur REAL NOT NULL,
    deviation_mwh REAL NOT NULL,
    curtailed_mwh REAL,  -- null while no flow is known
    wear_cost_eur REAL NOT NULL,
    perfect_wear_cost_eur REAL NOT NULL,
    curtailed_margin_eur REAL NOT NULL,
    forecast_mae_eur_per_mwh TEXT NOT NULL  -- JSON, by market
) WITHOUT ROWID;
CREATE TABLE measurements (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at_s INTEGER NOT NULL,
    soc_mwh REAL NOT NULL,
    origin TEXT NOT NULL
);
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    kind TEXT NOT NULL,
    start_s INTEGER NOT NULL,
    end_s INTEGER,
    withdrawn_s INTEGER,
    terms TEXT NOT NULL,
    note TEXT NOT NULL
);
CREATE TABLE audit (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    at_s REAL NOT NULL,
    actor TEXT NOT NULL,
    action TEXT NOT NULL,
    detail TEXT NOT NULL
);
CREATE TABLE channels (
    name TEXT PRIMARY KEY,
    parked_s REAL  -- when it left the configuration; null while it is there
) WITHOUT ROWID;
-- A row stays until its channel has taken the document.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL,
    kind TEXT NOT NULL,
    day TEXT NOT NULL,
    revision INTEGER NOT NULL,
    created_s REAL NOT NULL
);
CREATE INDEX outbox_by_channel ON outbox (channel, id);
CREATE TABLE source_health (
    source TEXT NOT NULL,
    series TEXT NOT NULL,
    last_success_s REAL,
    last_failure_s REAL,
    failure_kind TEXT,  -- null while the latest call succeeded
    failure TEXT,
    PRIMARY KEY (source, series)
) WITHOUT ROWID;
CREATE TABLE counters (
    name TEXT NOT NULL,
    labels TEXT NOT NULL,
    total REAL NOT NULL,
    PRIMARY KEY (name, labels)
) WITHOUT ROWID;
"""

_LIVE_2 = """
-- The exchange's result for an exclusive group, as an operator reported it.
CREATE TABLE group_results (
    day TEXT NOT NULL,
    name TEXT NOT NULL,
    block TEXT,  -- null if none was accepted
    PRIMARY KEY (day, name)
) WITHOUT ROWID;
ALTER TABLE settlements ADD COLUMN groups_gain_eur REAL;  -- null without groups
"""

_LIVE_3 = """
-- Each block's result, once it has been inferred from its price or reported by an operator.
CREATE TABLE reserve_awards (
    day TEXT NOT NULL,
    reserve TEXT NOT NULL,
    start TEXT NOT NULL,
    end TEXT NOT NULL,
    offered_mw REAL NOT NULL,
    awarded_mw REAL NOT NULL,
    price_eur_per_mw_h REAL,  -- null while it is not known
    origin TEXT NOT NULL,
    PRIMARY KEY (day, reserve, start)
) WITHOUT ROWID;
CREATE TABLE day_reserves (
    day TEXT NOT NULL,
    reserve TEXT NOT NULL,
    revenue_eur REAL NOT NULL,
    PRIMARY KEY (day, reserve)
) WITHOUT ROWID;
ALTER TABLE settlements ADD COLUMN reserve_revenue_eur REAL;  -- null without reserves
"""

_LIVE_4 = """
-- The spans in which no setpoint was published.
CREATE TABLE downtime (
    start_s INTEGER NOT NULL,
    end_s INTEGER NOT NULL,
    is_certain INTEGER NOT NULL,  -- false from a backup's last reading of the clock to its restore
    unstated_until_s INTEGER  -- null once the plans up to then have been revised for it
);
-- True for the outage of a link that only binding bids still use.
ALTER TABLE events ADD COLUMN is_for_bids INTEGER NOT NULL DEFAULT 0;
-- When the event was declared. It is null if the event counts from its start.
ALTER TABLE events ADD COLUMN declared_s INTEGER;
UPDATE events SET is_for_bids = 1 WHERE id IN (
    SELECT CAST(json_extract(labels, '$.id') AS INTEGER)
    FROM counters WHERE name = 'outages of bids'
);
DELETE FROM counters WHERE name = 'outages of bids';
-- Both are null for a day without downtime.
ALTER TABLE settlements ADD COLUMN no_setpoint_minutes REAL;
ALTER TABLE settlements ADD COLUMN unconfirmed_revenue_eur REAL;
"""

_LIVE = [_INPUTS_1 + _LIVE_1, _LIVE_2, _LIVE_3, _LIVE_4]
LIVE = Schema(0x43544C56, _LIVE, is_durable=True, readable_from=1)
HISTORY = Schema(0x43544849, [_INPUTS_1 + _HISTORY_1], is_durable=False)
