"""Stands in for an autopilot, with pymavlink as the independent codec.

Usage: autopilot.py udp|pty px4|ardupilot [NAME=VALUE]... Prints its link's address, then each message that it receives
as a line of JSON, until its input closes. It beats as system 7, asks for the time, and has the given parameters. Once
they are requested it streams HIGHRES_IMU, and for a vehicle that is level ATTITUDE. The parameter REFUSED names a
message that it refuses instead.
"""

import json
import math
import os
import select
import socket
import struct
import sys
import time
import tty

from pymavlink.dialects.v20 import common  # type: ignore[import-untyped,import-not-found,unused-ignore]


class Link:
    """A UDP socket on loopback that answers whoever writes to it, or the far end of a pseudo-terminal."""

    def __init__(self, kind: str) -> None:
        self.udp: socket.socket | None = None
        self.peer: tuple[str, int] | None = None
        if kind == "udp":
            self.udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self.udp.bind(("127.0.0.1", 0))
            self.fd, self.address = self.udp.fileno(), f"udp:127.0.0.1:{self.udp.getsockname()[1]}"
        else:
            self.fd, port = os.openpty()
            tty.setraw(port)
            self.address = os.ttyname(port)

    def read(self) -> bytes:
        if self.udp is None:
            return os.read(self.fd, 4096)
        data, self.peer = self.udp.recvfrom(4096)
        return data

    def write(self, data: bytes) -> None:
        if self.udp is None:
            os.write(self.fd, data)
        elif self.peer is not None:
            self.udp.sendto(data, self.peer)


def plain(value: object) -> object:
    """JSON has no NaN."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and math.isnan(value) else value


def encoded(text: str, is_px4: bool) -> tuple[float, int]:
    """A parameter's value and type. PX4 puts an integer's bytes into the float, and ArduPilot converts it."""
    if "." in text:
        return float(text), common.MAV_PARAM_TYPE_REAL32
    value = struct.unpack("<f", struct.pack("<i", int(text)))[0] if is_px4 else float(text)
    return value, common.MAV_PARAM_TYPE_INT32


def main() -> None:
    link, is_px4 = Link(sys.argv[1]), sys.argv[2] == "px4"
    firmware = common.MAV_AUTOPILOT_PX4 if is_px4 else common.MAV_AUTOPILOT_ARDUPILOTMEGA
    parameters = dict(argument.split("=") for argument in sys.argv[3:])
    mav = common.MAVLink(link, srcSystem=7, srcComponent=1)
    print(link.address, flush=True)
    next_beat = 0.0
    streams: dict[int, list[float]] = {}  # The time of each one's next message, and its interval.
    while sys.stdin not in (ready := select.select([link.fd, sys.stdin], [], [], 0.005 if streams else 0.1)[0]):
        now = time.monotonic()
        for message in (mav.parse_buffer(link.read()) if ready else None) or []:
            fields = {name: plain(value) for name, value in message.to_dict().items()}
            sender = {"from": [message.get_srcSystem(), message.get_srcComponent()], "port": link.peer and link.peer[1]}
            print(json.dumps(fields | sender), flush=True)
            if message.get_type() == "COMMAND_LONG" and message.command == 511:
                is_refused = message.param1 == int(parameters.get("REFUSED", -1))
                mav.command_ack_send(511, common.MAV_RESULT_DENIED if is_refused else common.MAV_RESULT_ACCEPTED)
                if not is_refused:
                    streams[int(message.param1)] = [now, message.param2 * 1e-6]
            if message.get_type() == "PARAM_REQUEST_READ" and message.param_id in parameters:
                value, kind = encoded(parameters[message.param_id], is_px4)
                mav.param_value_send(message.param_id.encode(), value, kind, len(parameters), 0)
        if now >= next_beat:
            next_beat = now + 0.5
            mav.heartbeat_send(common.MAV_TYPE_QUADROTOR, firmware, 0, 0, common.MAV_STATE_STANDBY)
            mav.timesync_send(0, 123456789)
        for number, stream in streams.items():
            while now >= stream[0]:
                if number == common.MAVLINK_MSG_ID_HIGHRES_IMU:
                    mav.highres_imu_send(int(stream[0] * 1e6), 0, 0, -9.81, 0, 0, 0.1, 0, 0, 0, 0, 0, 0, 0, 63)
                elif number == common.MAVLINK_MSG_ID_ATTITUDE:
                    mav.attitude_send(0, 0, 0, 0, 0, 0, 0)
                stream[0] += stream[1]


main()
