"""Secure and unusual clusters, and locked-down hosts."""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import pytest
from kafka import KafkaProducer
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from stream_tatsi.service.kafka.client import Cluster
from stream_tatsi.service.kafka.interface import DeniedError
from stream_tatsi.settings import KafkaSettings
from tests.support.apache import PASSWORD, USER
from tests.support.data import reading
from tests.support.network import DelayingProxy
from tests.support.rig import COMMAND, ROOT, until


def gap():
    return [reading(sensor, 1800 * n, 50 + n) for n in range(5) for sensor in "ab" if (sensor, n) != ("b", 1)]


def secured(broker, listener, **keys):
    protocol = "SASL_SSL" if listener == "SASL" else "SSL"
    user = {"sasl_username": USER} if listener == "SASL" else {}
    address = {"bootstrap_servers": broker.address_of(listener), "security_protocol": protocol}
    return {**address, "ssl_cafile": broker.folder / "ca.pem", **user, **keys}


def with_password(password):
    return {"env": {**os.environ, "STREAM_TATSI_KAFKA__SASL_PASSWORD": password}}


@pytest.mark.apache
@pytest.mark.parametrize("kind", ["TLS", "MUTUAL", "PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"])
def test_secure_connections_work_and_show_no_secret(make_rig, broker, kind):
    rig, options = make_rig(partitions=1), None
    if kind == "TLS":
        kafka = secured(broker, kind)
    elif kind == "MUTUAL":
        kafka = secured(
            broker, kind, ssl_certfile=broker.folder / "client.crt", ssl_keyfile=broker.folder / "client.key"
        )
    elif kind == "PLAIN":
        (rig.folder / "secret").write_text(PASSWORD + "\n")
        kafka = secured(broker, "SASL", sasl_password_file=rig.folder / "secret")
    else:
        kafka, options = secured(broker, "SASL", sasl_mechanism=kind), with_password(PASSWORD)
    rig.send(*gap())
    daemon = rig.start(kafka=kafka, options=options, log={"level": "debug"})
    assert until(rig.messages)[0]["sensor_id"] == "b"
    assert PASSWORD not in daemon.log + "".join(daemon.get(path)[1] for path in ("", "metrics", "api/status"))


@pytest.mark.apache
def test_refused_connections_name_the_cause_and_not_the_password(rig, broker):
    def refusal(kafka, **options):
        check = rig.spawn([*COMMAND, "check", "--config", rig.config(kafka=kafka)], **options)
        return lambda: (check.exit_code(), check.log)

    checks = {
        "kafka.sasl_username": refusal(secured(broker, "SASL"), **with_password("wr0ng-secret")),
        "Check kafka.ssl_cafile": refusal(secured(broker, "TLS", ssl_cafile=broker.folder / "other-ca.pem")),
        "kafka.ssl_certfile": refusal(secured(broker, "MUTUAL")),
    }
    for wanted, result in checks.items():
        code, log = result()
        assert code == 1 and wanted in log and "wr0ng-secret" not in log and "Traceback" not in log, log


@pytest.mark.apache
@pytest.mark.parametrize("listener", ["FAR", "SASL"], ids=["plain", "TLS"])
def test_a_refusal_that_arrives_together_with_the_close_is_still_reported(broker, listener):
    keys = secured(broker, "SASL") if listener == "SASL" else {"security_protocol": "SASL_PLAINTEXT"}
    address = DelayingProxy(broker.ports[listener], 0.03, corked=True).address
    wrong = {"bootstrap_servers": address, "sasl_username": USER, "sasl_password": "wr0ng"}
    with pytest.raises(DeniedError, match="refused the SASL login"):
        Cluster(KafkaSettings(**keys | wrong)).admin()


@pytest.mark.apache
@pytest.mark.parametrize("denied", ["ALL", "WRITE"])
def test_without_rights_to_the_state_topic_it_says_so_and_uses_the_directory(make_rig, broker, denied):
    rig = make_rig(partitions=1)
    topic = ResourcePattern(ResourceType.TOPIC, f"{rig.name}.state")
    rules = [(ACLOperation.ALL, ACLPermissionType.ALLOW), (ACLOperation[denied], ACLPermissionType.DENY)]
    rig.admin.create_acls([ACL(f"User:{USER}", "*", operation, verdict, topic) for operation, verdict in rules])
    rig.send(*gap())
    # Creating any topic is a right on the cluster, which every user has on this broker.
    daemon = rig.start(kafka=secured(broker, "SASL"), options=with_password(PASSWORD))
    daemon.says(f"No rights to the state topic {rig.name}.state")
    until(lambda: rig.committed() == len(gap()))
    assert daemon.metric("state_topic_in_use") == 0 < daemon.metric("checkpoint_bytes_total", store="disk")


@pytest.mark.apache
def test_compressed_topics_are_read_and_aborted_transactions_are_not(make_rig, broker):
    rig = make_rig(partitions=1)
    for codec in ("gzip", "lz4", "snappy", "zstd"):
        producer = KafkaProducer(bootstrap_servers=broker.address, compression_type=codec)
        producer.send(rig.input, json.dumps([reading(codec, 0)] * 50).encode()).get(30)
        producer.close()
    producer = KafkaProducer(bootstrap_servers=broker.address, transactional_id=rig.name)
    producer.init_transactions()
    for sensor, end in (("committed", producer.commit_transaction), ("aborted", producer.abort_transaction)):
        producer.begin_transaction()
        producer.send(rig.input, json.dumps([reading(sensor, n) for n in (0, 1800, 3600, 5400)]).encode()).get(30)
        end()
    producer.close()
    daemon = rig.start(kafka={"compression": "zstd"})
    until(lambda: {value["sensor_id"] for value in rig.messages()} == {"gzip", "lz4", "snappy", "zstd"})
    # The aborted records and the markers behind them are not lag, or the partition could never be idle.
    until(lambda: daemon.shards()["all"]["lag"] == {"0": 0})
    assert daemon.metric("readings_total") == 4 * 50 + 4


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
@pytest.mark.slow
def test_it_starts_as_nobody_from_a_read_only_install_with_no_home(make_rig, request):
    rig, folder = make_rig(partitions=1), Path(tempfile.mkdtemp())
    request.addfinalizer(lambda: shutil.rmtree(folder))
    folder.chmod(0o755)
    shutil.copytree(ROOT / "stream_tatsi", folder / "stream_tatsi", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "state").mkdir()
    os.chown(folder / "state", 65534, 65534)
    config = shutil.copy(rig.config(state={"directory": folder / "state"}), folder)
    # The interpreter may live under root's home, so the user keeps the right to read, but not to write.
    nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
    nobody += ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    environment = {"PATH": os.environ["PATH"], "HOME": "/nonexistent", "NUMBA_OPT": "0"}  # compiles sooner
    daemon = rig.spawn(
        [*nobody, sys.executable, "-m", "stream_tatsi", "run", "-c", config], cwd=folder, env=environment
    )
    rig.send(*gap())
    daemon.ready()
    assert until(rig.messages)[0]["sensor_id"] == "b"
    assert daemon.stop() == 0
    assert list((folder / "state" / "compiled").rglob("*.nbi"))
    assert not list((folder / "stream_tatsi").rglob("__pycache__"))
