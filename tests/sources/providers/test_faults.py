"""Every provider against every way in which a server fails, over real HTTP."""

import gzip
import logging
import threading
import traceback
import tracemalloc
import zlib
from email.utils import formatdate
from urllib.parse import quote_plus

import pytest

from crosstide.config.daemon import Daemon
from crosstide.config.sources import SourceSettings
from crosstide.model.series import Series
from crosstide.sources.client import FIRST_BACK_OFF_S
from crosstide.sources.provider import Query, SourceError
from crosstide.sources.transport import MAX_REPLY_BYTES
from tests.support.standin import Answer, StandIn
from tests.support.standin_entsoe import TOKEN, acknowledgement
from tests.support.standin_jao import JAO_TOKEN
from tests.support.standin_keyless import EnergyChartsStandIn
from tests.support.standin_nordpool import PASSWORD, NordpoolStandIn
from tests.support.standin_setup import (
    EVERY_PROVIDER,
    HANG_S,
    connect,
    made_up,
    same,
    serving,
    span,
    unhurried,
)

DAYS = span("2025-10-14", "2025-10-17")
BE, NL, FR = (Query("price", zone) for zone in ("BE", "NL", "FR"))
FAULTS = {
    401: "denied",
    404: "outage",
    429: "rate_limited",
    503: "outage",
    400: "refused",
    "html": "bad_reply",
    "cut_off": "bad_reply",
    "cut_off_quietly": "bad_reply",
    "drop": "outage",
    "hang": "outage",
}
SECRETS = (TOKEN, JAO_TOKEN, PASSWORD, quote_plus(PASSWORD), NordpoolStandIn.token)


def failure(provider, query=BE):
    with pytest.raises(SourceError) as caught:
        provider.fetch(query, *DAYS)
    return caught.value


def is_for_data(seen):
    return not seen.path.endswith(("/token", "/package_show"))


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("name", EVERY_PROVIDER)
def test_a_fault_is_named_hides_secrets_and_passes(name, fault, clock, caplog):
    for logger in ("", "entsoe", "urllib3"):
        caplog.set_level(logging.DEBUG, logger)
    with serving(name, Series.constant(0.875, *DAYS), clock) as (server, query):
        provider = connect(name, server, clock, timeout_s=HANG_S if fault == "hang" else 30)
        server.fail(fault, when=is_for_data)
        error = failure(provider, query)
        assert (error.kind, error.is_repeat) == (FAULTS[fault], False)

        asked = len(server.requests)
        clock.now_s += error.retry_after_s - 1
        again = failure(provider, query)
        assert (str(again), again.kind, again.is_repeat) == (str(error), error.kind, True)
        assert (len(server.requests), again.retry_after_s) == (asked, 1)

        server.recover()
        clock.now_s += 1
        series = unhurried(provider).fetch(query, *DAYS)
    assert series.known.sum() > 250
    assert set(series.values[series.known]) == {0.875}
    assert not clock.slept_s
    assert "HTTP/1.1" in caplog.text, "the libraries' debug lines were captured"
    shown = caplog.text + "".join(traceback.format_exception(error))
    shown += " ".join(seen.target for seen in server.requests)
    assert not [secret for secret in SECRETS if secret in shown]


@pytest.mark.parametrize("padding", [0, 285, 19_980])
def test_a_token_that_the_server_echoes_is_masked_even_where_the_text_is_cut(
    entsoe, clock, padding
):
    entsoe.fail(Answer(f"{'x' * padding} {TOKEN}\x1b[2J\nforged", 401))
    message = str(failure(connect("entsoe", entsoe, clock)))
    assert TOKEN[:8] not in message
    assert message.isprintable()
    assert len(message) < 500


def test_an_outage_does_not_blame_the_token(entsoe, clock):
    for status in (503, 404):
        entsoe.fail(status)
        message = str(failure(connect("entsoe", entsoe, clock)))
        assert "outage" in message
        assert "token" not in message
    entsoe.fail(401)
    assert "ENTSOE_API_KEY" in str(failure(connect("entsoe", entsoe, clock)))


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["drip", "drip_headers"])
def test_a_dripping_reply_meets_the_deadline_and_its_thread_ends(entsoe, clock, fault):
    entsoe.set_price("BE", made_up(*DAYS))
    entsoe.fail(fault)
    error = failure(connect("entsoe", entsoe, clock, timeout_s=HANG_S))
    assert f"within {HANG_S:g} s" in str(error)
    fetchers = [thread for thread in threading.enumerate() if thread.name == "fetch"]
    for thread in fetchers:
        thread.join(20)
    assert not any(thread.is_alive() for thread in fetchers)


def test_back_off_doubles_to_a_quarter_hour_and_success_resets_it(entsoe, clock):
    provider, waits_s = connect("entsoe", entsoe, clock), []
    entsoe.fail(503, times=8)
    for _ in range(8):
        waits_s.append(failure(provider).retry_after_s)
        clock.now_s += waits_s[-1]
    assert waits_s == [15, 30, 60, 120, 240, 480, 900, 900]
    provider.fetch(BE, *DAYS)
    entsoe.fail(503)
    assert failure(provider).retry_after_s == 15


def test_one_timeout_and_its_back_off_end_before_the_daemons_next_review():
    assert SourceSettings().timeout_s + FIRST_BACK_OFF_S < Daemon().interval_s


@pytest.mark.parametrize(
    ("header", "wait_s"),
    [(None, 600), (7, 7), ("date", 240), ("soon", 600), (-5, 600), (10**400, 3600)],
    ids=lambda value: str(value)[:8],
)
def test_a_429_holds_every_zone_for_as_long_as_it_says(entsoe, clock, header, wait_s):
    if header == "date":
        header = formatdate(clock() + 240, usegmt=True)
    entsoe.fail(429, retry_after=header)
    provider = connect("entsoe", entsoe, clock)
    assert failure(provider).retry_after_s == wait_s
    assert failure(provider, NL).is_repeat
    assert len(entsoe.requests) == 1


@pytest.mark.parametrize("fault", [500, "html", "hang", acknowledgement("Not valid", 400)])
def test_one_zone_fails_alone(entsoe, clock, fault):
    prices = made_up(*DAYS)
    entsoe.set_price("BE", prices)
    entsoe.fail(fault, when=lambda seen: "NL" in seen.params["in_Domain"])
    provider = connect("entsoe", entsoe, clock, timeout_s=HANG_S)
    failure(provider, NL)
    assert same(unhurried(provider).fetch(BE, *DAYS), prices)
    assert provider.fetch(FR, *DAYS).is_empty
    assert failure(provider, NL).is_repeat


@pytest.mark.slow
def test_two_hangs_spare_the_other_zones_their_timeouts_for_a_moment(entsoe, clock):
    provider = connect("entsoe", entsoe, clock, timeout_s=HANG_S)
    entsoe.fail("hang", times=2)
    assert [failure(provider, query).is_repeat for query in (BE, NL, FR)] == [False, False, True]
    clock.now_s += 30
    assert unhurried(provider).fetch(FR, *DAYS).is_empty


def test_a_clock_set_back_does_not_prolong_a_back_off(entsoe, clock):
    provider = connect("entsoe", entsoe, clock, requests_per_minute=1)
    entsoe.fail(503, times=1)
    failure(provider)
    clock.now_s -= 86_400
    assert provider.fetch(BE, *DAYS).is_empty


def test_our_own_limit_is_waiting_and_every_zone_gets_its_turn(clock):
    with EnergyChartsStandIn(clock) as server:
        provider = connect("energy_charts", server, clock, requests_per_minute=2)
        for _ in range(3):
            for zone in ("BE", "NL", "FR", "AT"):
                try:
                    provider.fetch(Query("price", zone), *DAYS)
                except SourceError as error:
                    outcome = error.kind, error.retry_after_s
            clock.now_s += 60
    assert outcome == ("waiting", 60)
    asked = [seen.params["bzn"] for seen in server.requests]
    assert asked == ["BE", "NL", "BE", "FR", "BE", "AT"]


@pytest.mark.parametrize("fault", [503, "html", "cut_off", "drop"])
def test_a_patient_provider_rides_out_a_passing_fault(entsoe, clock, fault):
    prices = made_up(*DAYS)
    entsoe.set_price("BE", prices)
    entsoe.fail(fault, times=3)
    assert same(connect("entsoe", entsoe, clock, patient=True).fetch(BE, *DAYS), prices)
    assert clock.slept_s == [1, 2, 4]


@pytest.mark.parametrize(
    ("fault", "retry_after", "slept_s"),
    [(503, None, [1, 2, 4]), (429, 40, [40, 40]), (429, None, []), (401, None, []), (400, 1, [])],
)
def test_patience_has_bounds(entsoe, clock, fault, retry_after, slept_s):
    entsoe.fail(fault, retry_after=retry_after)
    failure(connect("entsoe", entsoe, clock, patient=True))
    assert (clock.slept_s, len(entsoe.requests)) == (slept_s, len(slept_s) + 1)


@pytest.mark.parametrize("name", EVERY_PROVIDER)
def test_with_no_network_even_a_patient_provider_gives_up_at_once(name, clock):
    with serving(name, made_up(*DAYS), clock) as (server, query):
        provider = connect(name, server, clock, patient=True)
    error = failure(provider, query)
    assert (error.kind, clock.slept_s) == ("unreachable", [])
    assert server.origin.removeprefix("http://") in str(error)


@pytest.mark.slow
def test_a_hang_is_announced_and_retried_only_once_the_provider_has_worked(
    entsoe, clock, caplog, monkeypatch
):
    monkeypatch.setattr("crosstide.sources.transport.CONNECT_DEADLINE_S", HANG_S / 2)
    provider = connect("entsoe", entsoe, clock, patient=True, timeout_s=HANG_S)
    entsoe.fail("hang", times=1)
    assert (failure(provider).kind, len(entsoe.requests)) == ("outage", 1)
    assert "is slow; waiting" in caplog.text
    provider.fetch(NL, *DAYS)
    entsoe.fail("hang", times=1)
    assert provider.fetch(FR, *DAYS).is_empty


def test_waits_are_warnings_which_every_command_shows(entsoe, clock, caplog):
    provider = connect("entsoe", entsoe, clock, patient=True, requests_per_minute=2)
    entsoe.fail(503, times=1)
    for query in (BE, NL):
        provider.fetch(query, *DAYS)
    said = [record.getMessage() for record in caplog.records if record.levelno == logging.WARNING]
    assert said[0].endswith("trying again in 1 s")
    assert said[1:] == ["ENTSO-E's rate limit allows the next request in 59 s"]


def test_a_name_look_up_that_hangs_is_unreachable(entsoe, clock, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr("crosstide.sources.transport.CONNECT_DEADLINE_S", 0.05)
    monkeypatch.setattr("socket.getaddrinfo", lambda *_: released.wait(10) and [])
    error = failure(connect("entsoe", entsoe, clock))
    released.set()
    assert (error.kind, entsoe.requests) == ("unreachable", [])


@pytest.mark.parametrize(
    "fault", ["endless", Answer("<", headers={"Content-Length": MAX_REPLY_BYTES + 1})]
)
def test_a_reply_past_the_limit_is_refused_and_not_asked_for_again(entsoe, clock, fault):
    entsoe.fail(fault)
    assert "limit of 16 MiB" in str(failure(connect("entsoe", entsoe, clock, patient=True)))
    assert len(entsoe.requests) == 1


@pytest.mark.parametrize("members", [1, 12])
def test_the_limit_holds_after_decompression(entsoe, clock, members):
    bomb = gzip.compress(bytes(6 * MAX_REPLY_BYTES // members), compresslevel=1) * members
    entsoe.fail(Answer(bomb, headers={"Content-Encoding": "gzip"}))
    provider = connect("entsoe", entsoe, clock)
    tracemalloc.start()
    error = failure(provider)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "limit of 16 MiB" in str(error)
    assert peak_bytes < 3 * MAX_REPLY_BYTES


def test_gzip_is_read_whole_or_not_at_all(entsoe, clock):
    prices = made_up(*DAYS)
    entsoe.set_price("BE", prices)
    entsoe.compress = True
    provider = connect("entsoe", entsoe, clock)
    assert same(provider.fetch(BE, *DAYS), prices)
    entsoe.fail("cut_off_quietly")
    assert "does not end where it should" in str(failure(provider))


PRICES = b'{"unix_seconds": [%d, %d], "price": [1, 2]}' % (DAYS[0], DAYS[0] + 900)
MEMBERS = b"".join(gzip.compress(part) for part in (PRICES[:9], b"", PRICES[9:]))


@pytest.mark.parametrize(
    ("body", "encoding"),
    [(MEMBERS, "gzip"), (MEMBERS + bytes(9), "x-gzip"), (zlib.compress(PRICES), "deflate")],
    ids=["members", "padded", "deflate"],
)
def test_every_member_of_a_compressed_body_is_read(server, clock, body, encoding):
    server.fail(Answer(body, headers={"Content-Encoding": encoding}))
    found = connect("energy_charts", server, clock).fetch(BE, *DAYS)
    assert found.trimmed().values.tolist() == [1, 2]


@pytest.mark.parametrize(
    "body",
    [MEMBERS[:-3], MEMBERS + b"junk", MEMBERS[:-8] + bytes(8), zlib.compress(PRICES)[:-3]],
    ids=["cut", "junk", "checksum", "deflate"],
)
def test_a_compressed_body_with_a_bad_end_is_refused(server, clock, body):
    server.fail(Answer(body, headers={"Content-Encoding": "gzip"}))
    assert "its compress" in str(failure(connect("energy_charts", server, clock)))


@pytest.mark.parametrize("name", ["entsoe", "nordpool"])
def test_credentials_do_not_follow_a_redirect_to_another_host(name, clock):
    with serving(name, made_up(*DAYS), clock) as (server, query), StandIn() as other:
        server.fail(Answer("", 307, {"Location": other.url}))
        error = failure(connect(name, server, clock), query)
    assert "another host" in str(error)
    assert other.requests == []


def test_other_redirects_are_followed(entsoe, server, clock):
    prices = made_up(*DAYS)
    with serving("neso", prices, clock) as (neso, query):
        server.fail(Answer("", 302, {"Location": f"{neso.url}/datastore/dump/{neso.resource}"}))
        clock.set("2026-01-01T00:00Z")
        assert same(connect("neso", server, clock).fetch(query, *DAYS), prices)
    entsoe.fail(Answer("", 301, {"Location": "/moved"}), times=1)
    failure(connect("entsoe", entsoe, clock))
    assert (entsoe.requests[1].path, entsoe.requests[1].headers["SECURITY_TOKEN"]) == (
        "/moved",
        TOKEN,
    )


@pytest.mark.parametrize(
    ("location", "cause"),
    [
        ("/api", "more than 5"),
        ("", "nowhere"),
        (f"/?t={TOKEN}", "secret"),
        ("http://[", "not a URL"),
    ],
)
def test_a_bad_redirect_is_named(entsoe, clock, location, cause):
    entsoe.fail(Answer("", 302, {"Location": location}))
    assert cause in str(failure(connect("entsoe", entsoe, clock)))
