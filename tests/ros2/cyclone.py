"""A participant on Cyclone DDS, with ROS's types declared by hand, since tf2_msgs has no wheel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from cyclonedds.core import Policy, Qos
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import IdlStruct, make_idl_struct
from cyclonedds.idl.types import array, float64, int32, int64, sequence, uint8, uint32, uint64
from cyclonedds.pub import DataWriter
from cyclonedds.sub import DataReader
from cyclonedds.topic import Topic
from rig import eventually, matrix


@dataclass
class Transform(IdlStruct):
    sec: int32
    nanosec: uint32
    parent: str
    child: str
    pose: array[float64, 7]

    def matrix(self) -> np.ndarray:
        return matrix(self.pose[:3], self.pose[3:])


@dataclass
class Transforms(IdlStruct, typename="tf2_msgs::msg::dds_::TFMessage_"):
    transforms: sequence[Transform]


# rmw_cyclonedds puts the client's id and a number before a request and its reply.
@dataclass
class Request(IdlStruct, typename="std_srvs::srv::dds_::Trigger_Request_"):
    client: uint64
    number: int64
    nothing: uint8


@dataclass
class Response(IdlStruct, typename="std_srvs::srv::dds_::Trigger_Response_"):
    client: uint64
    number: int64
    success: bool
    message: str


def begun_by(name: str, **fields: Any) -> type:
    """A ROS type of which only the first fields are read."""
    package, kind = name.split("/")
    return make_idl_struct(
        kind, f"{package}::msg::dds_::{kind}_", fields or {"sec": int32, "nanosec": uint32, "frame": str}
    )


def quality(is_latched: bool) -> Qos:
    durability = Policy.Durability.TransientLocal if is_latched else Policy.Durability.Volatile
    return Qos(Policy.Reliability.Reliable(10**8), durability, Policy.History.KeepLast(20_000))


class Cyclone:
    def __init__(self) -> None:
        self.participant, self.topics = DomainParticipant(), dict[str, Topic]()

    def topic(self, name: str, kind: type) -> Topic:
        if name not in self.topics:
            self.topics[name] = Topic(self.participant, name, kind)
        return self.topics[name]

    def reader(self, name: str, kind: type, is_latched: bool = False) -> DataReader:
        return DataReader(
            self.participant, self.topic(name, kind), quality(is_latched) + Qos(Policy.IgnoreLocal.Process)
        )

    def writer(self, name: str, kind: type, is_latched: bool = False) -> DataWriter:
        return DataWriter(self.participant, self.topic(name, kind), quality(is_latched))

    def call(self, service: str) -> Response:
        replies, requests = self.reader(f"rr{service}Reply", Response), self.writer(f"rq{service}Request", Request)
        eventually(service, lambda: requests.get_matched_subscriptions() and replies.get_matched_publications())
        requests.write(Request(0x1122334455667788, 5, 0))
        (reply,) = eventually(f"the reply of {service}", lambda: taken(replies))
        assert (reply.client, reply.number) == (0x1122334455667788, 5), reply
        return reply


def taken(reader: DataReader) -> list[Any]:
    return [sample for sample in reader.take(20_000) if sample.sample_info.valid_data]


def links(reader: DataReader) -> dict[tuple[str, str], dict[float, np.ndarray]]:
    """The transforms that have come, by their parent and child and then by their stamp."""
    found: dict[tuple[str, str], dict[float, np.ndarray]] = {}
    for link in (link for message in taken(reader) for link in message.transforms):
        found.setdefault((link.parent, link.child), {})[link.sec + link.nanosec * 1e-9] = link.matrix()
    return found
