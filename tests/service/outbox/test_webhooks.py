import base64
import json
import re
import time
from pathlib import Path

import pytest
import standardwebhooks
from structlog.testing import capture_logs

from crosstide.errors import StoreError
from crosstide.model.calendar import iso_utc
from crosstide.service.outbox.webhook import signature
from tests.support.deliveries import TODAY, TOMORROW, labels
from tests.support.driven import make_config
from tests.support.monitoring import Scrape
from tests.support.receivers import KEY, SECRET, WebhookReceiver, eventually
from tests.support.standin_setup import HANG_S
from tests.support.tools import free_port
from tests.support.web import hourly_config, serving

EMS = "webhook:ems"


def hook(receiver, **settings):
    return [{"name": "ems", "url": receiver.url, **settings}]


def test_the_signature_matches_the_standard_webhooks_test_vector():
    key = base64.b64decode("MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw")
    found = signature(key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, b'{"test": 2432232314}')
    assert found == "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="


@pytest.mark.parametrize("kind", ["plan", "bids"])
def test_a_document_arrives_whole_and_signed(site, receiver, kind):
    courier = site.open(webhooks=hook(receiver))
    document = site.add(kind=kind)
    assert courier.deliver()
    (post,) = receiver.posts
    event = {"type": f"{kind}.published", "timestamp": document["created_at"], "data": document}
    assert json.loads(post.body) == event
    assert post.is_signed_by(KEY)
    assert {"webhook-id", "webhook-timestamp", "webhook-signature"} <= set(post.headers.keys())
    assert post.headers["Content-Type"] == "application/json"
    assert site.count("deliveries", EMS) == 1


def test_a_retry_after_a_restart_keeps_its_id_and_is_signed_afresh(site, receiver):
    receiver.answer = 500
    courier = site.open(webhooks=hook(receiver))
    sent = [site.add(), site.add(TOMORROW), site.add()]
    assert not courier.deliver()
    site.clock.advance(600)
    receiver.answer = 200
    assert site.open(webhooks=hook(receiver)).deliver()
    refused, *taken = receiver.posts
    assert [post.document for post in taken] == sent
    assert refused.headers["webhook-id"] == taken[0].headers["webhook-id"]
    assert len({post.headers["webhook-id"] for post in taken}) == 3
    assert taken[0].headers["webhook-timestamp"] == str(site.clock())
    assert taken[0].is_signed_by(KEY)


def test_a_document_is_sent_again_if_its_success_could_not_be_recorded(site, receiver, monkeypatch):
    def refuse(_entry):
        raise StoreError("the disk is full")

    courier = site.open(webhooks=hook(receiver))
    with monkeypatch.context() as patch:
        patch.setattr(site.store.outbox, "remove", refuse)
        site.add(), site.add()
        assert not courier.deliver()
    assert courier.deliver()
    assert [post.document["revision"] for post in receiver.accepted] == [1, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (404, "answered 404 Not Found"),
        (503, "answered 503"),
        ("drop", "closed the connection"),
        ("hang", "did not answer in time"),
        ("drip", "did not answer in time"),
        (b"nothing at /hook/s3cret\r\n", "not HTTP"),
        (None, "Connection refused"),
    ],
)
def test_a_failure_keeps_the_document_and_never_shows_the_url(site, receiver, answer, words):
    receiver.answer = answer
    url = receiver.url if answer else f"http://127.0.0.1:{free_port()}/hook"
    with capture_logs() as logs:
        hooks = hook(receiver, url=f"{url}/s3cret?k=s3cret", timeout_s=HANG_S)
        courier = site.open(webhooks=hooks)
        site.add()
        assert not courier.deliver()
    queue = site.queue(EMS)
    assert (queue["pending"], queue["oldest_created_at"]) == (1, iso_utc(site.clock()))
    assert words in queue["last_error"]
    assert [each["error"] for each in logs] == [queue["last_error"]]
    assert "s3cret" not in repr(logs)
    assert not any(b"s3cret" in path.read_bytes() for path in site.data_dir.glob("*.db*"))
    assert site.count("delivery_failures", EMS) == 1


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_is_not_followed(site, receiver, status):
    with WebhookReceiver() as elsewhere:
        receiver.answer, receiver.headers = status, {"Location": elsewhere.url}
        courier = site.open(webhooks=hook(receiver))
        site.add()
        assert not courier.deliver()
    assert not elsewhere.posts
    assert "redirects are not followed" in site.queue(EMS)["last_error"]


def test_the_body_of_a_reply_is_not_waited_for(site, receiver):
    receiver.answer = "endless"
    courier = site.open(webhooks=hook(receiver))
    site.add()
    assert courier.deliver()


def test_a_hanging_receiver_holds_up_neither_the_others_nor_a_stop(site, receiver):
    with WebhookReceiver() as dead:
        dead.answer = "hang"
        hooks = [{"name": "desk", "url": dead.url, "timeout_s": 300}, *hook(receiver)]
        site.open(webhooks=hooks).start()
        site.add()
        eventually(lambda: dead.posts)
        site.add(TOMORROW)
        eventually(lambda: len(receiver.accepted) == 2)
        eventually((site.data_dir / f"plans/{TOMORROW}.json").exists)
        site.courier.close()
        assert site.queue("webhook:desk")["pending"] == 2


def test_retry_after_is_honoured_and_new_documents_do_not_cut_it_short(site, receiver):
    receiver.answer, receiver.headers = 429, {"Retry-After": "600"}
    site.open(webhooks=hook(receiver)).start()
    site.add()
    eventually(lambda: site.queue(EMS)["last_error"])
    receiver.answer = 204
    site.advance(590)
    site.add()
    time.sleep(0.2)
    assert len(receiver.posts) == 1
    site.advance(10)
    eventually(lambda: not site.queue(EMS)["pending"])
    assert labels(post.document for post in receiver.accepted) == [(TODAY, 1), (TODAY, 2)]
    eventually(lambda: site.queue(EMS)["last_error"] is None)


def test_pauses_double_up_to_a_minute_and_a_lasting_failure_is_logged_once(site, receiver):
    receiver.answer = 503
    with capture_logs() as logs:
        site.open(webhooks=hook(receiver)).start()
        site.add()
        for count, pause_s in enumerate([1, 2, 4, 8, 16, 32, 60, 60, 60], start=1):
            eventually(lambda count=count: site.count("delivery_failures", EMS) >= count)
            if pause_s > 30:
                site.advance(pause_s / 2)
                time.sleep(0.05)
                assert len(receiver.posts) == count
            site.advance(pause_s / 2 if pause_s > 30 else pause_s)
    assert len(logs) == 1


def test_410_stops_one_webhook_until_a_reload_and_loses_nothing(site, receiver):
    receiver.answer = 410
    with WebhookReceiver() as desk, capture_logs() as logs:
        hooks = [*hook(receiver), {"name": "desk", "url": desk.url}]
        courier, sent = site.open(webhooks=hooks), []
        for _ in range(3):
            sent.append(site.add())
            site.advance(3600)
            assert not courier.deliver()
        assert (len(receiver.posts), len(desk.posts)) == (1, 3)
        assert (site.queue(EMS)["stopped"], site.queue(EMS)["pending"]) == (True, 3)

        courier.configure(make_config(webhooks=hooks))
        assert not courier.deliver()
        assert not courier.deliver()
        assert (len(receiver.posts), site.queue(EMS)["stopped"]) == (2, True)

        receiver.answer = 204
        courier.configure(make_config(webhooks=hooks))
        assert courier.deliver()
    assert [post.document for post in receiver.accepted] == sent
    assert (site.queue(EMS)["stopped"], site.queue(EMS)["last_error"]) == (False, None)
    stops = [each["channel"] for each in logs if each["log_level"] == "error"]
    assert stops == [EMS, EMS]


def test_a_reload_wakes_a_stopped_webhook_in_the_background(site, receiver):
    receiver.answer = 410
    site.open(webhooks=hook(receiver)).start()
    site.add()
    eventually(lambda: site.queue(EMS)["stopped"])
    receiver.answer = 204
    site.courier.configure(make_config(webhooks=hook(receiver)))
    eventually(lambda: not site.queue(EMS)["pending"])
    assert len(receiver.posts) == 2


def test_a_410_from_the_old_url_does_not_stop_the_new_one(site, receiver):
    with WebhookReceiver() as old:
        old.answer = 410
        courier = site.open(webhooks=hook(old))
        old.take = lambda *_: courier.configure(make_config(webhooks=hook(receiver)))
        document = site.add()
        assert not courier.deliver()
    assert not site.queue(EMS)["stopped"]
    assert courier.deliver()
    assert [post.document for post in receiver.accepted] == [document]


def test_a_stopped_webhook_shows_in_the_status_the_metrics_and_the_page(
    tmp_path, receiver, monkeypatch
):
    def signs():
        queues = {each["channel"]: each for each in web.get("/api/v1/status").json["deliveries"]}
        page = web.get("/").text
        assert not queues["files"]["stopped"]
        return {
            queues[EMS]["stopped"],
            Scrape(web.service)("delivery_stopped", channel=EMS),
            f"Delivery stopped: {EMS}" in page,
            ">stopped</span> the receiver answered 410 Gone" in page,
        }

    monkeypatch.setenv("CROSSTIDE_WEBHOOK_EMS_SECRET", SECRET)
    with serving(tmp_path, hourly_config(webhooks=hook(receiver))) as web:
        web.tick_at(f"{TODAY} 09:00")
        for receiver.answer, is_stopped in ((404, False), (410, True)):
            assert not web.service.courier.deliver()
            assert signs() == {is_stopped}
        web.service.reconfigure(web.service.config)
        assert signs() == {False}


def test_https_is_verified(site, certificates):
    with WebhookReceiver(certificates) as receiver:
        for trust in ({}, {"ca_file": str(certificates / "stranger.pem")}):
            courier = site.open(webhooks=hook(receiver, **trust))
            site.add()
            assert not courier.deliver()
            assert "certificate is not trusted" in site.queue(EMS)["last_error"]
        assert site.open(webhooks=hook(receiver, ca_file=str(certificates / "ca.pem"))).deliver()
    assert len(receiver.posts) == 2


def test_a_proxy_from_the_environment_is_used_except_for_loopback(site, receiver, monkeypatch):
    with WebhookReceiver() as proxy:
        for name in ("no_proxy", "NO_PROXY"):
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/hook"))
        far = {"name": "desk", "url": "http://desk.invalid/in"}
        courier = site.open(webhooks=[far, *hook(receiver)])
        site.add()
        assert courier.deliver()
    assert [post.target for post in proxy.posts + receiver.posts] == [far["url"], "/hook"]


def test_the_url_may_be_a_secret_and_two_keys_may_sign(site, receiver, tmp_path, monkeypatch):
    new_key = b"another made-up key, now longer"
    (tmp_path / "keys").write_text(f"{SECRET} whsec_{base64.b64encode(new_key).decode()}\n")
    monkeypatch.setenv("CROSSTIDE_WEBHOOK_EMS_URL", f"{receiver.url}?key=1")
    courier = site.open(webhooks=[{"name": "ems", "secret_file": str(tmp_path / "keys")}])
    site.add()
    assert courier.deliver()
    (post,) = receiver.posts
    assert post.target == "/hook?key=1"
    assert post.is_signed_by(KEY)
    assert post.is_signed_by(new_key)


def signed_with(secret, site, receiver, monkeypatch):
    """A post that is fresh by the real clock, and how many signatures it has."""
    monkeypatch.setenv("CROSSTIDE_WEBHOOK_EMS_SECRET", secret)
    courier = site.open(webhooks=hook(receiver))
    site.clock.now_s = time.time()
    site.add()
    assert courier.deliver()
    (post,) = receiver.posts
    return post, len(post.headers["webhook-signature"].split())


@pytest.mark.parametrize(
    ("secret", "signatures"),
    [
        (SECRET, 1),
        (SECRET.rstrip("="), 1),
        (SECRET.removeprefix("whsec_"), 2),
        (SECRET.removeprefix("whsec_").rstrip("="), 2),
        (KEY.hex(), 2),
        ("sixteen1letters2", 2),
        ("made-up words, with_marks!!", 2),
    ],
)
def test_the_standard_library_verifies_with_the_same_secret(
    site, receiver, monkeypatch, secret, signatures
):
    post, count = signed_with(secret, site, receiver, monkeypatch)
    library, headers = standardwebhooks.Webhook(secret), dict(post.headers)
    assert library.verify(post.body, headers)["data"] == post.document
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        library.verify(post.body + b" ", headers)
    assert count == signatures
    assert post.is_signed_by(secret.encode()) == (signatures == 2)


@pytest.mark.parametrize("secret", ["seventeen1letters", "une clé bien inventée", "-" * 16])
def test_a_secret_that_does_not_decode_is_only_the_key_itself(site, receiver, monkeypatch, secret):
    post, count = signed_with(secret, site, receiver, monkeypatch)
    assert post.is_signed_by(secret.encode())
    assert count == 1


@pytest.mark.parametrize("both", ["{old} {new}", "{new} {old}"])
def test_a_plain_secret_is_replaced_without_a_gap(site, receiver, monkeypatch, both):
    old = "a-plain-made-up-secret"
    post, _ = signed_with(both.format(old=old, new=SECRET), site, receiver, monkeypatch)
    assert post.is_signed_by(old.encode())
    assert post.is_signed_by(KEY)


def test_the_manuals_verifier_accepts_what_is_sent_and_nothing_else(site, receiver):
    manual, names = (Path(__file__).parents[3] / "docs/reference/delivery.md").read_text(), {}
    exec(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0], names)
    courier = site.open(webhooks=hook(receiver))
    for site.clock.now_s in (time.time() - 3600, time.time()):
        site.add()
        assert courier.deliver()
    old, fresh = receiver.posts
    assert names["is_genuine"](SECRET, fresh.headers, fresh.body)
    assert not names["is_genuine"](SECRET, fresh.headers, fresh.body + b" ")
    assert not names["is_genuine"](SECRET, old.headers, old.body)
