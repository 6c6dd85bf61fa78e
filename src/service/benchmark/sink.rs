//! Stands in for the autopilot, on a loopback port of its own: it beats, and counts what it is sent.

use crate::service::hub::{Hub, TICK};
use crate::service::pulse::Pulse;
use mavlink::MessageData;
use mavlink::dialects::common::{HEARTBEAT_DATA, OBSTACLE_DISTANCE_DATA, ODOMETRY_DATA};
use std::io;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use voxroam_core::geometry::Time;
use voxroam_sensors::serial::framing::Framer;
use voxroam_sensors::serial::mavlink::{Packet, Sender, judge};

pub(super) const THREAD: &str = "sink";

pub(super) struct Sink {
    socket: UdpSocket,
    /// Its own port, and one that was free for the service.
    pub ports: [u16; 2],
    pub poses: AtomicU64,
    pub scans: AtomicU64,
    pub bytes: AtomicU64,
}

impl Sink {
    pub fn bind() -> io::Result<Self> {
        let (socket, other) = (UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?, UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?);
        socket.connect(other.local_addr()?)?;
        socket.set_read_timeout(Some(TICK))?;
        let ports = [socket.local_addr()?.port(), other.local_addr()?.port()];
        Ok(Self { socket, ports, poses: 0.into(), scans: 0.into(), bytes: 0.into() })
    }

    pub fn run(&self, hub: &Hub, pulse: &Pulse) {
        let (mut framer, mut sender, mut buffer) = (Framer::default(), Sender::new(1), [0; 512]);
        let mut next_heartbeat = Time::default();
        while hub.running() {
            pulse.beat();
            let Ok(length) = self.socket.recv(&mut buffer) else { continue };
            self.bytes.fetch_add(length as u64, Relaxed);
            framer.feed(&buffer[..length], judge, |frame| {
                let id = Packet::of(frame).id;
                self.poses.fetch_add((id == ODOMETRY_DATA::ID).into(), Relaxed);
                self.scans.fetch_add((id == OBSTACLE_DISTANCE_DATA::ID).into(), Relaxed);
            });
            if Time::monotonic() >= next_heartbeat {
                next_heartbeat = Time::monotonic().plus(0.9);
                // One that is lost is made up for by the next.
                let _ =
                    self.socket.send(sender.frame(&HEARTBEAT_DATA { mavlink_version: 3, ..HEARTBEAT_DATA::DEFAULT }));
            }
        }
    }
}
