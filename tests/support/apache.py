"""One Apache Kafka node on loopback, with a listener for each kind of security. Needs Java and Maven."""

import fcntl
import os
import shutil
import subprocess
import time
from pathlib import Path

import trustme
from kafka import KafkaAdminClient
from kafka.errors import KafkaError

from stream_tatsi.service.demo.embedded import free_port, is_listening

VERSION = "4.4.0"
USER, PASSWORD = "imputer", "c0rrect-h0rse"
_POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>local</groupId><artifactId>broker</artifactId><version>1</version><dependencies>{}</dependencies></project>"""
_NEED = "<dependency><groupId>org.apache.kafka</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
_PROTOCOLS = {"PLAIN": "PLAINTEXT", "TLS": "SSL", "MUTUAL": "SSL", "SASL": "SASL_SSL", "CONTROLLER": "PLAINTEXT"}


def libraries():
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "stream-tatsi", f"kafka-{VERSION}")
    cache.mkdir(parents=True, exist_ok=True)
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (cache / "libs").exists():
            needs = "".join(_NEED.format(name, VERSION) for name in ("kafka_2.13", "kafka-tools"))
            (cache / "pom.xml").write_text(_POM.format(needs))
            subprocess.run(
                ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=new"], cwd=cache, check=True
            )
            shutil.move(cache / "new", cache / "libs")
    return cache / "libs"


class ApacheKafka:
    name = "apache"

    def __init__(self, folder, quick_start=True):
        self.folder, self._process = Path(folder), None
        self.ports = {listener: free_port() for listener in _PROTOCOLS}
        self.address = self.address_of("PLAIN")
        tuning = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"] if quick_start else []
        self._java = ["java", "-Xmx1g", *tuning, "-cp", f"{libraries()}/*"]
        self._write_certificates()
        self._settings = self.folder / "server.properties"
        self._settings.write_text("".join(f"{key}={value}\n" for key, value in self._properties().items()))
        scram = [f"--add-scram=SCRAM-SHA-{bits}=[name={USER},password={PASSWORD}]" for bits in (256, 512)]
        command = ["kafka.tools.StorageTool", "format", "-t", "c3RyZWFtLXRhdHNpLXRlcw", "-c", self._settings, *scram]
        subprocess.run([*self._java, *command], check=True, capture_output=True)

    def address_of(self, listener):
        return f"127.0.0.1:{self.ports[listener]}"

    def _write_certificates(self):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(self.folder / "ca.pem")
        trustme.CA().cert_pem.write_to_path(self.folder / "other-ca.pem")
        for owner in ("server", "client"):
            issued = authority.issue_cert("127.0.0.1", common_name=owner)
            (self.folder / f"{owner}.key").write_bytes(_as_pkcs8(issued.private_key_pem.bytes()))
            issued.cert_chain_pems[0].write_to_path(self.folder / f"{owner}.crt")
        both = [(self.folder / name).read_bytes() for name in ("server.key", "server.crt")]
        (self.folder / "server.pem").write_bytes(b"".join(both))

    def _properties(self):
        listeners = [f"{name}://{self.address_of(name)}" for name in _PROTOCOLS]
        login = "org.apache.kafka.common.security"
        scram = f"{login}.scram.ScramLoginModule required;"
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self.address_of('CONTROLLER')}",
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAIN",
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join(listeners[:-1]),
            "listener.security.protocol.map": ",".join(f"{name}:{kind}" for name, kind in _PROTOCOLS.items()),
            "log.dirs": self.folder / "data",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "broker.session.timeout.ms": 4000,
            "broker.heartbeat.interval.ms": 500,
            "log.cleaner.backoff.ms": 500,
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self.folder / "server.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": self.folder / "ca.pem",
            "listener.name.mutual.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-256,SCRAM-SHA-512",
            "listener.name.sasl.plain.sasl.jaas.config": (
                f'{login}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
            ),
            "listener.name.sasl.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.sasl.scram-sha-512.sasl.jaas.config": scram,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
        }

    def start(self):
        with (self.folder / "broker.log").open("a") as log:
            self._process = subprocess.Popen([*self._java, "kafka.Kafka", self._settings], stdout=log, stderr=log)
        deadline = time.monotonic() + 120
        while self._process.poll() is None and time.monotonic() < deadline:
            try:
                if is_listening(self.ports["PLAIN"]):
                    KafkaAdminClient(bootstrap_servers=self.address, bootstrap_timeout_ms=5000).close()
                    return
            except KafkaError:
                pass
            time.sleep(0.2)
        self.stop()
        raise RuntimeError(f"Kafka did not start:\n{(self.folder / 'broker.log').read_text()[-3000:]}")

    def stop(self):
        self._process.terminate()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()


def _as_pkcs8(pem):
    """The only form of key that Kafka reads."""
    from cryptography.hazmat.primitives import serialization as s

    return s.load_pem_private_key(pem, None).private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.NoEncryption())


if __name__ == "__main__":
    libraries()
