"""Apache Kafka on loopback, with a listener for each kind of security. Needs Java and Maven."""

import fcntl
import json
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import trustme
from cryptography.hazmat.primitives.asymmetric import rsa
from jwt.algorithms import RSAAlgorithm
from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLFilter, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType
from kafka.errors import KafkaError

from stream_tatsi.service.demo.embedded import free_port, is_listening
from tests.support.network import DelayingProxy

VERSION = "4.4.0"
USER, PASSWORD = "imputer", "c0rrect-h0rse"
AUDIENCE, ISSUER = "kafka", "tests"
_POM = """<project><modelVersion>4.0.0</modelVersion>
<groupId>local</groupId><artifactId>broker</artifactId><version>1</version><dependencies>{}</dependencies></project>"""
_NEED = "<dependency><groupId>org.apache.kafka</groupId><artifactId>{}</artifactId><version>{}</version></dependency>"
_PROTOCOLS = {
    "PLAIN": "PLAINTEXT",
    "TLS": "SSL",
    "MUTUAL": "SSL",
    "SASL": "SASL_SSL",
    "OAUTH": "SASL_SSL",
    "FAR": "SASL_PLAINTEXT",
    "CONTROLLER": "PLAINTEXT",
}


def cache_folder(name):
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "stream-tatsi", name)
    cache.mkdir(parents=True, exist_ok=True)
    return cache


def libraries(kind="kafka", artifacts=("kafka_2.13", "kafka-tools")):
    cache = cache_folder(f"{kind}-{VERSION}")
    with (cache / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (cache / "libs").exists():
            needs = "".join(_NEED.format(name, VERSION) for name in artifacts)
            (cache / "pom.xml").write_text(_POM.format(needs))
            subprocess.run(
                ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=new"], cwd=cache, check=True
            )
            shutil.move(cache / "new", cache / "libs")
    return cache / "libs"


def connect_libraries():
    return libraries("connect", ("connect-json", "connect-transforms"))


class ApacheKafka:
    name = "apache"

    def __init__(self, folder, quick_start=True, node=1, controllers=None, **properties):
        """`controllers` gives the ports of a cluster's controllers, the first being node 1's."""
        self.folder, self._process, self._node, self._own = Path(folder), None, node, properties
        self.ports = {listener: free_port() for listener in _PROTOCOLS}
        self._controllers = controllers or [self.ports["CONTROLLER"]]
        self.ports["CONTROLLER"] = self._controllers[node - 1]
        self._delay = DelayingProxy(self.ports["FAR"], 0.002)
        self.far_address = self._delay.address  # reached over a slow network, and only by a user with a password
        self.address = self.address_of("PLAIN")
        tuning = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"] if quick_start else []
        self.signing_key, self._keys = rsa.generate_private_key(65537, 2048), self.folder / "keys.json"
        public = RSAAlgorithm.to_jwk(self.signing_key.public_key(), as_dict=True)
        self._keys.write_text(json.dumps({"keys": [public | {"kid": "only"}]}))
        allowed = f"-Dorg.apache.kafka.sasl.oauthbearer.allowed.urls=file:{self._keys}"
        self._java = ["java", "-Xmx1g", *tuning, allowed, "-cp", f"{libraries()}/*"]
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
        login, oauth = "org.apache.kafka.common.security", "listener.name.oauth.oauthbearer"
        scram = f"{login}.scram.ScramLoginModule required;"
        plain = f'{login}.plain.PlainLoginModule required user_{USER}="{PASSWORD}";'
        return {
            "process.roles": "broker,controller",
            "node.id": self._node,
            "controller.quorum.voters": ",".join(f"{n}@127.0.0.1:{p}" for n, p in enumerate(self._controllers, 1)),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "PLAIN",
            "listeners": ",".join(listeners),
            "advertised.listeners": ",".join([*listeners[:-2], f"FAR://{self.far_address}"]),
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
            "listener.name.sasl.plain.sasl.jaas.config": plain,
            "listener.name.far.sasl.enabled.mechanisms": "PLAIN",
            "listener.name.far.plain.sasl.jaas.config": plain,
            "listener.name.sasl.scram-sha-256.sasl.jaas.config": scram,
            "listener.name.sasl.scram-sha-512.sasl.jaas.config": scram,
            "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
            f"{oauth}.sasl.jaas.config": f"{login}.oauthbearer.OAuthBearerLoginModule required;",
            f"{oauth}.sasl.server.callback.handler.class": f"{login}.oauthbearer.OAuthBearerValidatorCallbackHandler",
            f"{oauth}.connections.max.reauth.ms": 3_600_000,  # so that a session ends when its token does
            "sasl.oauthbearer.jwks.endpoint.url": f"file:{self._keys}",
            "sasl.oauthbearer.expected.audience": AUDIENCE,
            "sasl.oauthbearer.expected.issuer": ISSUER,
            "sasl.oauthbearer.clock.skew.seconds": 0,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "allow.everyone.if.no.acl.found": "true",
            "super.users": "User:ANONYMOUS",
        } | {key.replace("_", "."): value for key, value in self._own.items()}

    def launch(self):
        with (self.folder / "broker.log").open("a") as log:
            self._process = subprocess.Popen([*self._java, "kafka.Kafka", self._settings], stdout=log, stderr=log)

    def start(self):
        self.launch()
        self.await_start()

    def await_start(self):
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

    def kill(self):
        self._process.kill()
        self._process.wait()

    def stop(self):
        self._process.terminate()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self.kill()


@contextmanager
def three_brokers(folder):
    """A cluster whose own topics survive the loss of one. Its default for other topics is still one replica."""
    controllers, nodes = [free_port() for _ in range(3)], []
    replicas = {"offsets_topic_replication_factor": 3, "auto_create_topics_enable": "false"}
    replicas["transaction_state_log_replication_factor"] = 3
    for node in (1, 2, 3):
        (own := Path(folder, f"node-{node}")).mkdir()
        nodes.append(ApacheKafka(own, node=node, controllers=controllers, **replicas))
    try:
        for node in nodes:
            node.launch()
        for node in nodes:
            node.await_start()
        addresses = {name: ",".join(getattr(node, name) for node in nodes) for name in ("address", "far_address")}
        yield SimpleNamespace(name="apache", nodes=nodes, **addresses)
    finally:
        for node in nodes:
            node.kill()


def far_user(broker):
    """Settings for a user whose rights can be taken away, behind a little network delay."""
    login = {"security_protocol": "SASL_PLAINTEXT", "sasl_username": USER, "sasl_password": PASSWORD}
    return {"bootstrap_servers": broker.far_address, **login}


@contextmanager
def denied(admin, kind, name):
    """That user may do nothing with this topic or group for a while."""
    pattern = ResourcePattern(ResourceType[kind], name)
    admin.create_acls([ACL(f"User:{USER}", "*", ACLOperation.ALL, ACLPermissionType.DENY, pattern)])
    try:
        yield
    finally:
        admin.delete_acls([ACLFilter(f"User:{USER}", "*", ACLOperation.ALL, ACLPermissionType.DENY, pattern)])


def _as_pkcs8(pem):
    """The only form of key that Kafka reads."""
    from cryptography.hazmat.primitives import serialization as s

    return s.load_pem_private_key(pem, None).private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.NoEncryption())


if __name__ == "__main__":
    connect_libraries()
    libraries()
