"""Peers that restart, freeze, send too much, or are on another machine."""

import random
import signal
import socket
import statistics
import subprocess
import time
from array import array
from pathlib import Path

import driver
from check_inputs import FROM_TOPICS
from check_outputs import stamp_of
from cyclone import Cyclone
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from rig import Rig, Voxroam, eventually, say, seconds
from sensor_msgs.msg import Image

MEMORY = 160
# Seconds for which bad input is sent, and the most datagrams in that time.
FLOOD = (3, 400_000)


def await_frames(voxroam: Voxroam) -> None:
    frames = voxroam.status()["frames"]
    voxroam.await_status("more frames", lambda status: status["frames"] > frames + 5)


def restarts(rig: Rig) -> None:
    """voxroam, the driver and a listener are each killed and come back. The services work through both middlewares."""
    ros, voxroam = rig.ros(), rig.voxroam(FROM_TOPICS)
    odometry = ros.listen(Odometry, "/voxroam/odometry")

    def await_odometry(after: str) -> None:
        start, _ = time.monotonic(), odometry.clear()
        eventually(f"odometry after {after}", lambda: len(odometry) > 3)
        say(f"odometry flows {time.monotonic() - start:.1f} s after {after}")

    camera = rig.script("driver.py", rig.room, 0.25)
    await_odometry("the driver's start")
    voxroam.process.kill()
    voxroam.process.wait()
    voxroam = rig.voxroam(FROM_TOPICS)
    await_odometry("voxroam's restart")
    eventually(
        "the clock to be well on", lambda: seconds(odometry[-1].header.stamp) > seconds(odometry[0].header.stamp) + 1
    )
    camera.kill()
    camera.wait()
    latest = voxroam.await_status("the frames to stop", lambda status: status["state"] == "waiting") and odometry[-1]
    rig.script("driver.py", rig.room, 0.25)
    await_odometry("the driver's restart, which sets the clock back")
    assert seconds(odometry[0].header.stamp) < seconds(latest.header.stamp)
    ros.close()
    ros = rig.ros()
    odometry = ros.listen(Odometry, "/voxroam/odometry")
    await_odometry("the listener's restart")

    assert ros.call("/voxroam/pause").success and voxroam.status()["state"] == "paused"
    assert Cyclone().call("/voxroam/resume").success
    await_odometry("resuming")
    earlier = voxroam.status()["map"]
    assert ros.call("/voxroam/new_map").success
    voxroam.await_status("a new map", lambda status: status["map"] not in (None, earlier))


def overload(rig: Rig) -> None:
    """A peer sends oversized, malformed and far too many images. Mapping goes on, within the memory."""
    voxroam = rig.voxroam(f"{FROM_TOPICS}map.memory = '{MEMORY}M'")
    rig.script("driver.py", rig.room, 0.25)
    await_frames(voxroam)
    images = rig.ros().node.create_publisher(Image, driver.DEPTH, 1)
    eventually("a subscriber", images.get_subscription_count)

    def depth(width: int, height: int, length: int) -> Image:
        return Image(width=width, height=height, encoding="32FC1", step=4 * width, data=array("B", bytes(length)))

    images.publish(depth(4000, 3000, 48_000_000))
    voxroam.await_status("the oversized image to be counted", lambda status: status["ros2"]["oversized"] == 1)
    largest, truncated = depth(720, 540, 720 * 540 * 4), depth(64, 48, 100)
    for index in range(600):
        images.publish(truncated if index % 10 == 0 else largest)
        time.sleep(0.002)
    counts = voxroam.await_status("the counts", lambda status: status["ros2"]["malformed"])["ros2"]
    await_frames(voxroam)
    say(", ".join(f"{counts[name]} {name}" for name in ("malformed", "oversized", "overflowed")))
    say(f"the peak was {voxroam.peak_megabytes():.0f} of {MEMORY} MB")
    assert voxroam.peak_megabytes() < MEMORY


def flood(rig: Rig) -> None:
    """While the room plays, a listener freezes and nonsense floods the port. No pose is held up."""
    listener = rig.script("listener.py", heard := rig.folder / "heard")
    eventually("the listener", heard.with_suffix(".ready").exists)
    ages = rig.ros().listen(Odometry, "/voxroam/odometry", keep=lambda raw: time.time() - stamp_of(raw))
    voxroam = rig.voxroam(f"ros2.enabled = true\nmap.memory = '{MEMORY}M'", "--play", rig.room)
    eventually("odometry", lambda: heard.exists() and len(ages) > 10)
    listener.send_signal(signal.SIGSTOP)
    (port,), calm, before = voxroam.ports(), ages.copy(), voxroam.status()
    send_nonsense(int(port.rsplit(":")[1]))
    during, after, peak = ages[len(calm) :], voxroam.status(), voxroam.peak_megabytes()
    heard.unlink()
    listener.send_signal(signal.SIGCONT)
    frames, delays = after["frames"] - before["frames"], [1e3 * statistics.median(it) for it in (calm, during)]
    say(f"{len(during)} of {frames} poses came, {delays[1]:.0f} ms after their stamps; {delays[0]:.0f} ms before it")
    say(f"{after['ros2']['malformed']} datagrams were counted, and the peak was {peak:.0f} of {MEMORY} MB")
    assert len(during) > frames / 2 and after["ros2"]["malformed"] > 1000 and peak < MEMORY
    assert not rig.is_timed or (
        delays[1] < delays[0] + 10 and after["dropped"]["overload"] == before["dropped"]["overload"]
    )
    thawed = time.monotonic()
    eventually("the listener to carry on", heard.exists)
    say(f"the listener carried on {time.monotonic() - thawed:.1f} s after it was let go")


def send_nonsense(port: int) -> None:
    """To the service that this check has started, on the loopback of this namespace."""
    rng, start = random.Random(1), time.monotonic()
    datagrams = [
        b"RTPS\2\3" + rng.randbytes(14) + b"\x16\1" + rng.randbytes(rng.choice([6, 60, 6000])) for _ in range(500)
    ]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        for index in range(FLOOD[1]):
            sender.sendto(datagrams[index % len(datagrams)], ("127.0.0.1", port))
            if time.monotonic() - start > FLOOD[0]:
                break


def ip(line: str, before: list[str] | None = None) -> None:
    subprocess.run([*(before or []), "ip", *line.split()], check=True)


def network(rig: Rig) -> None:
    """No port while it is off. Another machine hears nothing until an interface is named. Domains and namespaces."""
    voxroam = rig.voxroam("")
    time.sleep(0.5)
    assert voxroam.ports() == [] and voxroam.status()["ros2"] is None
    voxroam.stop()

    ros = rig.ros(domain=7)
    said = ros.listen(DiagnosticArray, "/diagnostics")
    voxroam = rig.voxroam("ros2.enabled = true\nros2.namespace = 'fleet/r2'", ROS_DOMAIN_ID="7")
    assert eventually("diagnostics in domain 7", said.copy)[0].status[0].name == "fleet/r2/voxroam: tracking"
    assert eventually("the topic", lambda: ros.node.count_publishers("/fleet/r2/voxroam/odometry")) == 1
    assert ros.call("/fleet/r2/voxroam/pause").success
    ros.close()
    voxroam.stop()

    # The other machine is a second namespace, at the end of a virtual cable.
    other = rig.spawn(["unshare", "--net", "sleep", "600"])
    eventually("its namespace", lambda: Path(f"/proc/{other.pid}/comm").read_text() == "sleep\n")
    there = ["nsenter", f"--net=/proc/{other.pid}/ns/net"]
    ip(f"link add here type veth peer name there netns {other.pid}")
    rig.callback(ip, "link delete here")
    for name, address, before in [("here", "10.213.0.1", None), ("there", "10.213.0.2", there)]:
        ip(f"address add {address}/24 dev {name}", before)
        ip(f"link set {name} up", before)
    ip("link set lo up", there)
    # The kernel reports a link as running up to a second later, and Fast DDS looks only once.
    for show in (["ip", "link", "show", "here"], [*there, "ip", "link", "show", "there"]):
        eventually("the link", lambda show=show: b"state UP" in subprocess.check_output(show))
    voxroam = rig.voxroam("ros2.enabled = true")
    asker = rig.script("caller.py", ready := rig.folder / "ready", before=there)
    eventually("the other machine's node", ready.exists)
    # Cyclone DDS picks the cable, and not the loopback. It is on this machine all the same.
    assert rig.script("caller.py", rig.folder / "local", "cyclone").wait(60) == 0
    time.sleep(2)
    assert asker.poll() is None and [port.split(":")[0] for port in set(voxroam.ports())] == ["127.0.0.1"]
    voxroam.stop()
    voxroam = rig.voxroam("ros2.enabled = true\nros2.interface = 'here'")
    assert asker.wait(60) == 0 and voxroam.status()["state"] == "paused"
