//! The wire to the autopilot: a serial port, or a UDP socket that talks to one address.

use crate::config::{Autopilot, Link};
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::AsFd;
use std::time::Duration;
use voxroam_core::error::{Context, Error, Result};
use voxroam_sensors::serial::port::{Port, readable};

/// With more unsent bytes than this, about two poses, another pose would arrive too late to be of use.
const LONGEST_BACKLOG: usize = 500;

pub(in crate::service) enum Wire {
    Serial(Port),
    Udp(UdpSocket),
}

/// The port may be shared by links to other addresses, since each socket gets only what its own peer sends.
fn bind(is_ipv4: bool, port: u16) -> std::io::Result<UdpSocket> {
    let (family, any) = match is_ipv4 {
        true => (AddressFamily::INET, Ipv4Addr::UNSPECIFIED.into()),
        false => (AddressFamily::INET6, Ipv6Addr::UNSPECIFIED.into()),
    };
    let socket = rustix::net::socket_with(family, SocketType::DGRAM, SocketFlags::CLOEXEC, None)?;
    rustix::net::sockopt::set_socket_reuseaddr(&socket, true)?;
    rustix::net::bind(&socket, &SocketAddr::new(any, port))?;
    Ok(socket.into())
}

impl Wire {
    pub fn open(link: &Link, settings: &Autopilot) -> Result<Self> {
        match link {
            Link::Serial(path) => Port::open(path, settings.baud).inspect(Port::hurry).map(Self::Serial),
            Link::Udp(address) => {
                let peer = address.to_socket_addrs().context(|| link)?.min_by_key(SocketAddr::is_ipv6);
                let peer = peer.ok_or_else(|| Error::new(format!("{link}: the name has no address")))?;
                let port = settings.local_port.get();
                let socket = bind(peer.is_ipv4(), port)
                    .context(|| format!("{link}: cannot use port {port}, which autopilot.local_port names"))?;
                // Connecting makes the kernel drop whatever anyone else sends to our port.
                socket.connect(peer).and_then(|()| socket.set_nonblocking(true)).context(|| link)?;
                Ok(Self::Udp(socket))
            }
        }
    }

    /// The bytes that have come or that come within `timeout`. Fails when a serial device is gone.
    pub fn read<'a>(&self, buffer: &'a mut [u8], timeout: Duration) -> Result<&'a [u8]> {
        match self {
            Self::Serial(port) => port.read(buffer, timeout),
            Self::Udp(socket) => {
                // An error here only tells that nobody was listening, which the missing heartbeat shows too.
                let count = if readable(socket.as_fd(), timeout) { socket.recv(buffer).unwrap_or(0) } else { 0 };
                Ok(&buffer[..count])
            }
        }
    }

    /// Never waits. False if there was no room for the frame.
    pub fn send(&self, frame: &[u8]) -> bool {
        match self {
            Self::Serial(port) => port.backlog() <= LONGEST_BACKLOG && port.write(frame),
            Self::Udp(socket) => !socket.send(frame).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock),
        }
    }
}
