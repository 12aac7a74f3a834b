"""The shipped rules and dashboard in a real Prometheus and Alertmanager."""

import json
import re
import urllib.parse

import pytest
import yaml

from rig import AUDITOR, SOURCE, Quiet, eventually, free_address, get, run, wait_for

SHIPPED = SOURCE / "deploy/prometheus"


def test_the_rules_pass_their_tests_and_each_has_a_runbook_section():
    run("promtool", "check", "config", SHIPPED / "prometheus.yml")
    run("promtool", "test", "rules", SHIPPED / "alerts.test.yml")
    run("amtool", "check-config", SHIPPED / "alertmanager.yml")
    [group] = yaml.safe_load((SHIPPED / "alerts.yml").read_text())["groups"]
    sections = re.findall(r"^## (\w+)$", (SOURCE / "docs/runbook.md").read_text(), re.MULTILINE)
    links = [rule["annotations"]["runbook_url"] for rule in group["rules"]]
    assert links == [f"docs/runbook.md#{section.lower()}" for section in sections]


def start_monitoring(rig, webhook, nodes):
    prometheus, alertmanager = free_address(), free_address()
    routing = (SHIPPED / "alertmanager.yml").read_text().replace("https://pager.example.org/hook", webhook)
    config = (SHIPPED / "prometheus.yml").read_text().replace("15s", "1s")
    config = config.replace("alertmanager:9093", alertmanager).replace('["tuf-auditor:8470"]', json.dumps(nodes))
    rig.write("alerts.yml", (SHIPPED / "alerts.yml").read_text())
    rig.spawn(
        "prometheus-alertmanager",
        f"--config.file={rig.write('alertmanager.yml', routing)}",
        f"--storage.path={rig.folder / 'alerts'}",
        f"--web.listen-address={alertmanager}",
        "--cluster.listen-address=",
    )
    rig.spawn(
        "prometheus",
        f"--config.file={rig.write('prometheus.yml', config)}",
        f"--storage.tsdb.path={rig.folder / 'series'}",
        f"--web.listen-address={prometheus}",
        "--rules.alert.resend-delay=1s",
    )
    wait_for(f"http://{prometheus}/-/ready")

    def query(expression):
        status, body = get(f"http://{prometheus}/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        assert status == 200, (expression, body)
        return [sample for sample in json.loads(body)["data"]["result"] if sample["value"][1] != "NaN"]

    return query


def test_a_rollback_reaches_the_pager_and_every_panel_has_data(rig):
    pages = []

    class Pager(Quiet):
        def do_POST(self):
            pages.extend(json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"])
            self.send_response(200)
            self.end_headers()

    repository = rig.repository()
    good, node = repository.release(5), rig.node()
    wait_for(f"{node}/signatures/{good}")
    metrics = wait_for(f"http://{rig.address}/metrics")
    run("promtool", "check", "metrics", input=metrics)
    names = set(re.findall(r"^# TYPE tuf_auditor_(\w+)", metrics, re.MULTILINE))
    assert set(re.findall(r"tuf_auditor_(\w+)", (SHIPPED / "alerts.yml").read_text())) <= names
    assert names <= set(re.findall(r"`(\w+)", (SOURCE / "docs/http-api.md").read_text()))
    query = start_monitoring(rig, rig.serve(Pager), [rig.address])
    eventually(lambda: query("tuf_auditor_signed_version == 1"))
    assert not query('ALERTS{alertstate="firing"}')

    repository.release(4)
    labels = eventually(lambda: pages)[0]["labels"]
    assert (labels["alertname"], labels["severity"], labels["repository"]) == ("TufRollback", "critical", "default")

    dashboard = json.loads((SOURCE / "dashboards/tuf-auditor.json").read_text())
    assert [variable["name"] for variable in dashboard["templating"]["list"]] == ["datasource", "repository"]
    expressions = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    assert expressions
    for expression in expressions:
        assert query(expression.replace("$repository", "default").replace("$__rate_interval", "1m")), expression

    run(AUDITOR, "incidents", "ack", "default-1", "--state", rig.state)
    eventually(lambda: not query('ALERTS{alertname="TufRollback"}'))

    # A range query would go on showing the last value from before.
    rig.process.kill()
    for panel in [panel for panel in dashboard["panels"] if panel["type"] == "stat"]:
        [target], [mapping] = panel["targets"], panel["fieldConfig"]["defaults"]["mappings"]
        assert target["instant"] and mapping["options"]["result"]["color"] == "red"
        eventually(lambda target=target: not query(target["expr"].replace("$repository", "default")))


def test_two_nodes_show_a_repository_once(rig, cluster):
    repository = rig.repository()
    good = repository.release(5)
    nodes = [cluster.node(lease="1h").start() for _ in range(2)]
    nodes[0].signs(good)
    nodes[1].refuses(repository.release(4))
    query = start_monitoring(rig, rig.serve(Quiet), [node.address for node in nodes])
    eventually(lambda: len(query("tuf_auditor_open_incidents > 0")) == 2)
    assert len(eventually(lambda: query('ALERTS{alertname="TufRollback"}'))) == 1

    for panel in json.loads((SOURCE / "dashboards/tuf-auditor.json").read_text())["panels"]:
        for target in panel["targets"]:
            samples = query(target["expr"].replace("$repository", "default").replace("$__rate_interval", "1m"))
            assert all(("instance" in it["metric"]) == ("each node" in panel["title"]) for it in samples), target
            if panel["title"] == "Open incidents":
                assert samples[0]["value"][1] == "1"


@pytest.mark.parametrize("folder", ["kubernetes", "kubernetes-cluster"])
def test_the_kubernetes_scrape_jobs_find_the_pods(rig, folder):
    *_, workload = yaml.safe_load_all((SOURCE / "deploy" / folder / "tuf-auditor.yaml").read_text())
    template = workload["spec"]["template"]
    labels, [port] = template["metadata"]["labels"], template["spec"]["containers"][0]["ports"]
    monitor = yaml.safe_load((SHIPPED / "podmonitor.yaml").read_text())["spec"]
    assert monitor["selector"]["matchLabels"].items() <= labels.items()
    assert (labels[monitor["jobLabel"]], monitor["podMetricsEndpoints"][0]["port"]) == ("tuf-auditor", port["name"])

    # Debian's Prometheus is built without Kubernetes discovery, so static targets stand in for what it would find.
    [job] = yaml.safe_load((SHIPPED / "kubernetes.yml").read_text())["scrape_configs"]
    found = {"__meta_kubernetes_pod_label_" + re.sub(r"\W", "_", name): value for name, value in labels.items()}
    found |= {"__meta_kubernetes_pod_container_port_name": port["name"], "__meta_kubernetes_pod_name": "ours"}
    pods = [{"targets": [free_address()], "labels": it} for it in [found, {"__meta_kubernetes_pod_name": "another"}]]
    assert job.pop("kubernetes_sd_configs") == [{"role": "pod"}]
    config = rig.write("prometheus.yml", json.dumps({"scrape_configs": [job | {"static_configs": pods}]}))
    address = free_address()
    rig.spawn("prometheus", f"--config.file={config}", f"--web.listen-address={address}", cwd=rig.folder)
    [target] = eventually(lambda: json.loads(wait_for(f"http://{address}/api/v1/targets"))["data"]["activeTargets"])
    assert (target["labels"]["job"], target["labels"]["pod"]) == ("tuf-auditor", "ours")
