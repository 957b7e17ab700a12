"""The deployment files, as far as they can be tried without a Docker engine."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlencode

import kubernetes_validate
import pytest
import yaml

from stream_tatsi.formats.settings_file import load_settings
from stream_tatsi.service.demo.embedded import free_port, is_listening
from tests.support.rig import COMMAND, ROOT, fetch, until

DEPLOY = ROOT / "deploy"


def needs(*programs):
    return pytest.mark.skipif(not all(map(shutil.which, programs)), reason=f"needs {' and '.join(programs)} on PATH")


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("path", sorted((ROOT / "configs").iterdir()), ids=lambda path: path.name)
def test_every_preset_is_valid(path):
    assert load_settings(path) != load_settings()


@needs("promtool")
def test_the_alert_rules_pass_their_unit_tests():
    run("promtool", "check", "config", DEPLOY / "prometheus" / "prometheus.yml")
    run("promtool", "test", "rules", DEPLOY / "prometheus" / "alerts.test.yml")
    rules = yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())["groups"][0]["rules"]
    tested = (DEPLOY / "prometheus" / "alerts.test.yml").read_text()
    assert all(rule["alert"] in tested and rule["annotations"]["action"] for rule in rules)


@needs("prometheus", "promtool")
def test_a_real_prometheus_has_data_for_every_dashboard_query_and_alert(rig, feed):
    rig.replay(feed)
    daemon, port = rig.start(forecast={"ahead": "1h"}, kafka={"create_topics": True}).ready(), free_port()
    until(lambda: daemon.metric("live_rmse", gap="long") and daemon.metric("consumer_lag") == 0)
    run("promtool", "check", "metrics", input=daemon.get("metrics")[1])
    poller = rig.spawn([*COMMAND, "poll", DEPLOY / "systemd", "--config", rig.config()])
    run("promtool", "check", "metrics", input=poller.get("metrics")[1])
    target = {"job_name": "all", "static_configs": [{"targets": [one.url.split("/")[2] for one in (daemon, poller)]}]}
    (rig.folder / "p.yml").write_text(json.dumps({"global": {"scrape_interval": "500ms"}, "scrape_configs": [target]}))
    rig.spawn(["prometheus", "--config.file=p.yml", f"--web.listen-address=127.0.0.1:{port}"], cwd=rig.folder)
    until(lambda: is_listening(port))

    def has_data(query):
        query = query.replace("$instance", ".+").replace("$measure", "(speed)?").replace("$__rate_interval", "1m")
        code, text = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}")
        assert code in (200, 503), text
        return code == 200 and json.loads(text)["data"]["result"]

    panels = json.loads((DEPLOY / "grafana" / "dashboards" / "stream-tatsi.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    queries += re.findall(r"stream_tatsi_\w+", (DEPLOY / "prometheus" / "alerts.yml").read_text())
    until(lambda: has_data("count_over_time(up[1m]) > 3"))
    assert len(queries) > 30 and [query for query in queries if not has_data(query)] == []


def test_the_kubernetes_manifests_match_the_schemas(tmp_path):
    documents = list(yaml.safe_load_all((DEPLOY / "kubernetes" / "stream-tatsi.yaml").read_text()))
    for document in [*documents, *yaml.safe_load_all((DEPLOY / "kubernetes" / "poll.yaml").read_text())]:
        kubernetes_validate.validate(document, kubernetes_validate.utils.latest_version(), strict=True)
    (tmp_path / "settings.toml").write_text(documents[0]["data"]["settings.toml"])
    assert load_settings(tmp_path / "settings.toml").log.format == "json"


@needs("docker-compose")
def test_the_compose_file_is_valid_and_so_are_its_settings(monkeypatch):
    services = yaml.safe_load(run("docker-compose", "-f", DEPLOY / "compose.yaml", "--profile", "poll", "config"))[
        "services"
    ]
    assert set(services) == {"kafka", "stream-tatsi", "replay", "poll", "prometheus", "grafana"}
    in_image = dict(re.findall(r"(STREAM_TATSI_\w+)=(\S+)", (DEPLOY / "Dockerfile").read_text()))
    for name, value in (in_image | services["stream-tatsi"]["environment"]).items():
        monkeypatch.setenv(name, value)
    assert load_settings().kafka.create_topics and load_settings().http.host == "0.0.0.0"


@needs("systemd-analyze")
@pytest.mark.parametrize("name", ["stream-tatsi", "stream-tatsi-poll"])
def test_the_systemd_units_are_valid_and_hardened(tmp_path, name):
    unit = tmp_path / f"{name}.service"
    text = (DEPLOY / "systemd" / unit.name).read_text()
    unit.write_text(text.replace("/opt/stream-tatsi/bin", str(Path(sys.executable).parent)))
    assert unit.name not in run("systemd-analyze", "verify", unit)
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
