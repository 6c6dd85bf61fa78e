"""Stands in for an autopilot, with pymavlink as the independent codec.

Usage: autopilot.py udp|pty. Prints its link's address, then each message that it receives as a line of JSON, until its
input closes. It beats as system 7, asks for the time, and streams HIGHRES_IMU once that is requested.
"""

import json
import os
import select
import socket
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


def main() -> None:
    link = Link(sys.argv[1])
    mav = common.MAVLink(link, srcSystem=7, srcComponent=1)
    print(link.address, flush=True)
    next_beat, next_sample, interval = 0.0, float("inf"), 0.0
    while sys.stdin not in (ready := select.select([link.fd, sys.stdin], [], [], 0.005 if interval else 0.1)[0]):
        now = time.monotonic()
        for message in (mav.parse_buffer(link.read()) if ready else None) or []:
            print(json.dumps(message.to_dict() | {"from": [message.get_srcSystem(), message.get_srcComponent()]}))
            sys.stdout.flush()
            if message.get_type() == "COMMAND_LONG" and (message.command, message.param1) == (511, 105):
                next_sample, interval = now, message.param2 * 1e-6
        if now >= next_beat:
            next_beat = now + 0.5
            mav.heartbeat_send(common.MAV_TYPE_QUADROTOR, common.MAV_AUTOPILOT_PX4, 0, 0, common.MAV_STATE_STANDBY)
            mav.timesync_send(0, 123456789)
        while now >= next_sample:
            mav.highres_imu_send(int(next_sample * 1e6), 0, 0, -9.81, 0, 0, 0.1, 0, 0, 0, 0, 0, 0, 0, 63)
            next_sample += interval


main()
