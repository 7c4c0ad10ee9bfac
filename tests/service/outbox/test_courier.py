import csv
import json
import subprocess

import pytest
from structlog.testing import capture_logs

from crosstide.errors import InputError
from crosstide.model.calendar import DAY_S
from crosstide.service.core import open_service
from crosstide.service.setpoint import current_setpoint
from tests.support.deliveries import TODAY, TOMORROW, labels
from tests.support.driven import DrivenClock, brussels_s, make_config
from tests.support.receivers import WebhookReceiver, eventually
from tests.support.tools import require_tool

HOOK = {"name": "ems", "url": "https://127.0.0.1/in"}
BROKER = {"url": "mqtts://127.0.0.1"}


def received(receiver):
    return labels(post.document for post in receiver.accepted)


def test_files_hold_the_latest_revision_and_bids_stay_apart(site):
    site.open()
    site.add()
    latest = {"plans": site.add(), "bids": site.add(kind="bids")}
    for folder, document in latest.items():
        csv_path, json_path = sorted((site.data_dir / folder).iterdir())
        assert (csv_path.name, json_path.name) == (f"{TODAY}.csv", f"{TODAY}.json")
        assert json.loads(json_path.read_text()) == document
        rows = csv.DictReader(csv_path.read_text().splitlines())
        assert [float(row["power_mw"]) for row in rows] == [
            s["power_mw"] for s in document["steps"]
        ]


def test_a_folder_that_cannot_be_written_is_caught_up_later(site):
    courier = site.open()
    (site.data_dir / "plans").write_text("in the way")
    site.add()
    assert "cannot make the folder" in site.queue("files")["last_error"]
    (site.data_dir / "plans").unlink()
    assert courier.deliver()
    assert (site.data_dir / f"plans/{TODAY}.json").exists()


def test_a_new_channel_starts_with_the_latest_of_today_and_tomorrow(site, receiver):
    site.open().start()
    for day in ("2026-03-09", TOMORROW, TODAY, TODAY):
        site.add(day)
    site.courier.configure(make_config(webhooks=[{**HOOK, "url": receiver.url}]))
    eventually(lambda: len(receiver.accepted) == 2)
    assert received(receiver) == [(TODAY, 2), (TOMORROW, 1)]


def test_a_channel_removed_by_mistake_loses_nothing(site, receiver):
    hooks = [{**HOOK, "url": receiver.url}]
    site.open(webhooks=hooks)
    sent = [site.add()]
    with capture_logs() as logs:
        courier = site.open()
    assert [(each["channel"], each["pending"]) for each in logs] == [("webhook:ems", 1)]
    site.advance(6 * DAY_S)
    sent += [site.add(), site.add(TOMORROW)]
    assert courier.deliver()
    assert [queue["channel"] for queue in courier.backlog()] == ["files"]
    assert not receiver.posts
    assert site.open(webhooks=hooks).deliver()
    assert received(receiver) == labels(sent)
    assert not site.courier.parked()


def test_a_removed_channel_is_dropped_aloud_after_a_week_whatever_the_restarts(site):
    site.open(webhooks=[HOOK])
    site.add()
    site.open()
    site.advance(4 * DAY_S)
    site.open()
    with capture_logs() as logs:
        site.advance(3 * DAY_S)
    assert [(each["log_level"], each["dropped"]) for each in logs] == [("warning", 1)]
    assert site.count("deliveries_dropped", "webhook:ems") == 1
    assert site.store.outbox.channels() == ["files"]
    assert not site.store.execute("SELECT * FROM outbox")


def test_a_corrected_url_takes_over_the_queue_without_waiting(site, receiver):
    with WebhookReceiver() as wrong:
        wrong.answer, wrong.headers = 503, {"Retry-After": "900"}
        site.open(webhooks=[{**HOOK, "url": wrong.url}]).start()
        sent = [site.add(), site.add()]
        eventually(lambda: site.queue("webhook:ems")["last_error"])
        site.courier.configure(make_config(webhooks=[{**HOOK, "url": receiver.url}]))
        eventually(lambda: received(receiver) == labels(sent))


def test_a_refused_reload_leaves_the_channels_as_they_were(site, receiver):
    courier = site.open(webhooks=[{**HOOK, "url": receiver.url}])
    with pytest.raises(InputError, match="set CROSSTIDE_WEBHOOK_NO_KEY_SECRET or secret_file"):
        courier.configure(make_config(webhooks=[{**HOOK, "name": "no-key"}]))
    site.add()
    assert courier.deliver()
    assert (site.store.outbox.channels(), received(receiver)) == (
        ["files", "webhook:ems"],
        [(TODAY, 1)],
    )


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"mqtt": {"url": "127.0.0.1:1883"}}, "mqtt.url: give a URL that starts with mqtt://"),
        ({"mqtt": {"url": "mqtt://a:s3cret@127.0.0.1"}}, "never from a URL"),
        ({"mqtt": {"url": "mqtt://127.0.0.1/topic"}}, "topic_prefix"),
        ({"mqtt": {"url": "mqtt://a..b"}}, "give a URL"),
        ({"mqtt": {**BROKER, "password": "s3cret"}}, "secrets come from the environment"),
        ({"mqtt": {**BROKER, "topic_prefx": "a"}}, "did you mean topic_prefix"),
        ({"mqtt": {**BROKER, "topic_prefix": "a/#"}}, "mqtt.topic_prefix"),
        ({"mqtt": {**BROKER, "protocol": "3"}}, "mqtt.protocol"),
        ({"mqtt": {"url": "mqtt://127.0.0.1", "ca_file": "ca.pem"}}, "mqtts://"),
        ({"mqtt": {**BROKER, "key_file": "a.key"}}, "key_file needs cert_file"),
        ({"mqtt": {**BROKER, "ca_file": "absent.pem"}}, "mqtt.ca_file: cannot read"),
        ({"mqtt": {**BROKER, "ca_file": __file__}}, "holds no PEM certificate"),
        ({"mqtt": {**BROKER, "cert_file": __file__}}, "give a PEM certificate"),
        ({"webhooks": [{**HOOK, "url": "ftp://127.0.0.1/s3cret"}]}, r"webhooks\[1\].url"),
        ({"webhooks": [{**HOOK, "url": "http://127.0.0.1/s3cret é"}]}, "ASCII"),
        ({"webhooks": [{**HOOK, "name": "a b"}]}, "letters, digits"),
        ({"webhooks": [{**HOOK, "timeout": 1}]}, "did you mean timeout_s"),
        ({"webhooks": [HOOK, {**HOOK, "name": "EMS"}]}, "the name EMS is taken"),
        ({"webhooks": [{"name": "ems"}]}, "give url, or set CROSSTIDE_WEBHOOK_EMS_URL"),
        ({"webhooks": [{**HOOK, "url": "http://127.0.0.1", "ca_file": "a"}]}, "https://"),
    ],
)
def test_bad_settings_are_named(site, tables, words):
    with pytest.raises(InputError, match=words) as caught:
        site.open(**tables)
    assert "s3cret" not in str(caught.value)


@pytest.mark.parametrize(
    ("variable", "value", "words"),
    [
        ("CROSSTIDE_WEBHOOK_EMS_SECRET", "sh0rt", "shorter than 16 bytes"),
        ("CROSSTIDE_WEBHOOK_EMS_SECRET", "whsec_n0t*base64", "must be base64"),
        ("CROSSTIDE_MQTT_PASSWORD", "n0-user", "mqtt.username"),
    ],
)
def test_bad_secrets_are_named_but_not_shown(site, monkeypatch, variable, value, words):
    monkeypatch.setenv(variable, value)
    with pytest.raises(InputError, match=words) as caught:
        site.open(mqtt=BROKER, webhooks=[HOOK])
    assert value not in str(caught.value)


def test_an_encrypted_key_is_refused_rather_than_prompted_for(site, certificates, tmp_path):
    key, plain = tmp_path / "locked.key", certificates / "client.key"
    locking = ["pkey", "-aes128", "-passout", "pass:made-up", "-in", plain, "-out", key]
    subprocess.run([require_tool("openssl"), *locking], check=True)
    with pytest.raises(InputError, match="the key is encrypted"):
        site.open(
            mqtt={**BROKER, "cert_file": str(certificates / "client.pem"), "key_file": str(key)}
        )


def test_the_setpoint_is_the_running_step_of_a_real_plan_on_the_long_day(tmp_path):
    clock, config = DrivenClock("2026-10-24 14:00"), make_config()
    with open_service(config, tmp_path, clock) as service:
        plan = service.tick()[-1]
        start_s = brussels_s("2026-10-25 00:00")
        for index, step in enumerate(plan["steps"]):
            for at_s in (start_s + 900 * index, start_s + 900 * index + 899.9):
                assert current_setpoint(service.store, config, at_s) == {
                    **{"schema_version": 1, "day": "2026-10-25", "revision": 1},
                    **{"status": "final", "synthetic": True, "end_soc_mwh": step["soc_mwh"]},
                    **{"valid_from": step["start"], "valid_until": step["end"]},
                    "power_mw": step["power_mw"],
                    "markets_mw": {"BE": step["BE_mw"], "GB": step["GB_mw"]},
                }
        after = current_setpoint(service.store, config, brussels_s("2026-10-26 00:00"))
    assert len(plan["steps"]) == 100
    assert (after["status"], after["power_mw"], after["valid_until"]) == ("no_plan", None, None)
