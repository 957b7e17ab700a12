"""Our way of dealing out shards, as a strategy of the consumer group."""

import json
from typing import Any

from kafka.coordinator.assignors.abstract import AbstractPartitionAssignor
from kafka.protocol.consumer.metadata import ConsumerProtocolAssignment, ConsumerProtocolSubscription

from stream_tatsi.service.kafka.partitioning import deal, shards_of


class ShardAssignor(AbstractPartitionAssignor):  # type: ignore[misc]
    def __init__(self, topic: str, scope: str) -> None:
        self._topic, self._scope = topic, scope
        self._owned: tuple[int, list[str]] = -1, []

    @property
    def name(self) -> str:
        """Members must share a strategy's name, so the broker itself turns away one with another scope."""
        return f"stream-tatsi-{self._scope}"

    def metadata(self, topics: set[str]) -> Any:
        return ConsumerProtocolSubscription(0, sorted(topics), json.dumps(self._owned).encode())

    def assign(self, cluster: Any, members: list[Any]) -> dict[str, Any]:
        given: dict[str, list[tuple[str, list[int]]]] = {member.member_id: [] for member in members}
        for topic in sorted({topic for member in members for topic in member.metadata.topics}):
            shards = shards_of(self._scope, list(cluster.partitions_for_topic(topic) or ()))
            readers = {
                m.member_id: json.loads(bytes(m.metadata.user_data)) for m in members if topic in m.metadata.topics
            }
            for member, hand in deal(list(shards), readers).items():
                given[member].append((topic, [partition for shard in hand for partition in shards[shard]]))
        return {member: ConsumerProtocolAssignment(0, topics, b"") for member, topics in given.items()}

    def on_assignment(self, assignment: Any, generation: int) -> None:
        partitions = [partition.partition for partition in assignment.partitions()]
        self._owned = generation, list(shards_of(self._scope, partitions))
