"""One real Prometheus, which scrapes the running demo and holds an imported backfill."""

import itertools
import json
import subprocess
import sys
from dataclasses import dataclass

import pytest
import yaml

from crosstide.cli.demo import DEMO_CONFIG
from tests.support.driven import brussels_s
from tests.support.monitoring import (
    DEPLOY,
    Prometheus,
    loopback_session,
    promtool,
    running,
    running_prometheus,
    wait_until,
)
from tests.support.plans import HOME_TOML
from tests.support.tools import free_port, require_tool

CROSSTIDE = [sys.executable, "-m", "crosstide"]
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/crosstide.json").read_text())
BACKFILL, SITE = "backfill march", "backfill site"
BLOCKS = ["tsdb", "create-blocks-from", "openmetrics", "--max-block-duration=744h"]
# Off the hour, so that no point of a graph falls on a sample.
BACKFILL_S = brussels_s("2025-03-02 00:07"), brussels_s("2025-03-04 00:00")


@dataclass
class Stack:
    prometheus: Prometheus
    instance: str
    summary: dict
    site_summary: dict


def targets():
    """Each query, with its panel's title and whether the dashboard offers it for history."""
    row = None
    for panel in DASHBOARD["panels"]:
        row = panel["title"] if panel["type"] == "row" else row
        for target in panel.get("targets", ()):
            has_history = panel["title"] == "Data" or not (row == "Now" or "live only" in row)
            yield panel["title"], target, has_history


def expression(title, legend, instance):
    (target,) = (t for name, t, _ in targets() if (name, t["legendFormat"]) == (title, legend))
    return target["expr"].replace("$instance", instance)


def import_backfill(folder):
    period = ["--from", "2025-03-01", "--to", "2025-03-03", "--prices", "forecast"]
    period += ["--openmetrics", folder / "march.om"]
    command = [*CROSSTIDE, "backfill", "--config", DEMO_CONFIG, "--data-dir", folder, "--json"]
    done = subprocess.run([*command, *period], stdout=subprocess.PIPE, check=True, timeout=120)
    promtool(*BLOCKS, folder / "march.om", folder / "tsdb")
    return json.loads(done.stdout)


def import_site(folder):
    site = 'generation = { source = "synthetic", scale = 0.001 }\n'
    site += "import_limit_mw = 3\nexport_limit_mw = 4\n"
    site += '[reserves.FCR]\nprice = { source = "synthetic" }\nmax_mw = 2'
    toml = HOME_TOML.replace('{ file = "be.csv" }', '{ source = "synthetic" }') + f"[site]\n{site}"
    (folder / "site.toml").write_text(toml)
    flags = (
        "--config",
        folder / "site.toml",
        "--data-dir",
        folder,
        "--openmetrics",
        folder / "site.om",
    )
    period = "--from", "2025-03-01", "--to", "2025-03-03"
    command = [*CROSSTIDE, "backfill", "--json", *period, *flags]
    done = subprocess.run(command, capture_output=True, check=True)
    promtool(*BLOCKS, folder / "site.om", folder / "tsdb")
    return json.loads(done.stdout)


def shipped_prometheus(instance):
    """Its configuration and retention, with another target and no time to lose."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    config["scrape_configs"][0]["static_configs"] = [{"targets": [instance]}]
    flags = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]["prometheus"]
    return config, *(flag for flag in flags["command"] if "retention" in flag)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    require_tool("prometheus")
    folder, instance = tmp_path_factory.mktemp("stack"), f"127.0.0.1:{free_port()}"
    demo = [*CROSSTIDE, "demo", "--listen", instance, "--data-dir", folder / "demo"]
    with running(demo, stdout=subprocess.DEVNULL) as process:
        summary = import_backfill(folder)
        site_summary = import_site(folder)
        with running_prometheus(folder, *shipped_prometheus(instance)) as prometheus:
            twice = "count_over_time(crosstide_review_last_success_timestamp_seconds[1m]) >= 2"
            wait_until(lambda: process.poll() or prometheus.query(twice), "two scrapes", 240)
            assert process.poll() is None
            yield Stack(prometheus, instance, summary, site_summary)


@pytest.mark.slow
def test_the_dashboard_shows_the_demo_and_a_backfill(stack):
    """One test, since a parallel run would start the stack again for each."""
    checks = (
        every_query_returns_data_from_the_demo,
        history_has_no_holes_between_its_samples,
        history_and_live_figures_stay_apart,
        the_folded_rows_show_a_site_and_a_reserve,
        the_scrape_is_clean_and_no_alert_fires,
    )
    for check in checks:
        check(stack)


def every_query_returns_data_from_the_demo(stack):
    empty = []
    for title, target, _ in targets():
        found = stack.prometheus.query(target["expr"].replace("$instance", stack.instance))
        if not found or any(each["value"][1] == "NaN" for each in found):
            empty.append((title, target["legendFormat"]))
        # Each line must get a name of its own.
        names = [legend(target, each["metric"]) for each in found]
        assert len(set(names)) == len(names), title
        assert "{{" not in "".join(names), title
    assert empty == []


def legend(target, labels):
    text = target["legendFormat"]
    for key, value in labels.items():
        text = text.replace("{{" + key + "}}", value)
    return text


def history_has_no_holes_between_its_samples(stack):
    start_s, end_s = BACKFILL_S
    for title, target, has_history in targets():
        if has_history:
            query = target["expr"].replace("$instance", BACKFILL)
            found = stack.prometheus.query_range(query, start_s, end_s, 600)
            points = {len(each["values"]) for each in found}
            assert points == {len(range(start_s, end_s, 600))}, title


def history_and_live_figures_stay_apart(stack):
    def value(title, legend, instance, **when):
        (found,) = stack.prometheus.query(expression(title, legend, instance), **when)
        return float(found["value"][1])

    end = {"time": BACKFILL_S[1]}
    earned_eur = value("Earned in this time range", "all markets", BACKFILL, **end)
    assert earned_eur == pytest.approx(stack.summary["revenue_eur"])
    (data,) = (panel for panel in DASHBOARD["panels"] if panel["title"] == "Data")
    texts = data["fieldConfig"]["defaults"]["mappings"][0]["options"]
    assert texts[f"{value('Data', 'data', stack.instance):g}"]["text"] == "SYNTHETIC"
    assert texts[f"{value('Data', 'data', BACKFILL, **end):g}"]["text"] == "SYNTHETIC BACKFILL"
    choice = DASHBOARD["templating"]["list"][1]["query"]
    metric, label = choice.removeprefix("label_values(").removesuffix(")").split(", ")
    offered = stack.prometheus.get(f"label/{label}/values", **{"match[]": metric})
    assert offered == [stack.instance, BACKFILL, SITE]


def the_folded_rows_show_a_site_and_a_reserve(stack):
    panels = [panel for row in DASHBOARD["panels"] for panel in row.get("panels", ())]
    assert len(panels) == 7
    for target in (t for p in panels for t in p["targets"] if "live only" not in p["title"]):
        found = stack.prometheus.query_range(
            target["expr"].replace("$instance", SITE), *BACKFILL_S, 600
        )
        assert {len(each["values"]) for each in found} == {len(range(*BACKFILL_S, 600))}, target
        is_in_demo = stack.prometheus.query(target["expr"].replace("$instance", stack.instance))
        assert bool(is_in_demo) == (target["legendFormat"] == "trading")
    totals_eur = {"all markets": "revenue_eur", "{{market}}": "reserve_revenue_eur"}
    for legend, key in totals_eur.items():
        query = expression("Earned in this time range", legend, SITE)
        found = stack.prometheus.query(query, time=BACKFILL_S[1])
        (value,) = (each["value"][1] for each in found if each["metric"].get("market") != "BE")
        assert float(value) == pytest.approx(stack.site_summary[key])


def the_scrape_is_clean_and_no_alert_fires(stack):
    with loopback_session() as session:
        text = session.get(f"http://{stack.instance}/metrics", timeout=30).text
    assert promtool("check", "metrics", text=text) == ""
    (group,) = stack.prometheus.get("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    # This one is pending for as long as the demo takes to start.
    alerts = {rule["name"] for rule in group["rules"] if rule["alerts"]}
    assert alerts <= {"CrosstideDown"}


def test_panels_do_not_overlap():
    cells = [
        cell
        for at in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for cell in itertools.product(
            range(at["x"], at["x"] + at["w"]), range(at["y"], at["y"] + at["h"])
        )
    ]
    assert len(set(cells)) == len(cells)
    assert max(x for x, _ in cells) < 24
