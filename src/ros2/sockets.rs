//! The UDP sockets, and the addresses at which peers are looked for.
//!
//! Unless an interface is named, one socket is read, and it is bound to 127.0.0.1. The kernel gives it nothing from
//! another machine and lets it send nothing to one, whatever a peer announces.

use rustix::net::{AddressFamily, SocketFlags, SocketType, sockopt};
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use voxroam_core::error::{Context, Result};

/// DDS's group for discovery, and the address that reaches every socket of a port on this machine.
const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 0, 1);
const EVERYONE_HERE: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 255);
/// The participants that a domain has ports for on one machine, and those that ROS asks in turn without multicast.
const SLOTS: u16 = 120;
const ASKED_SLOTS: u16 = 32;
/// Bytes asked for, each way. The kernel gives no more than `net.core.rmem_max` and `wmem_max`.
const BUFFER: usize = 4 << 20;

#[derive(Clone)]
pub(crate) struct Socket {
    pub udp: Arc<UdpSocket>,
    pub address: SocketAddrV4,
}

#[derive(Clone, Default)]
pub(crate) struct Sockets {
    local: Option<Socket>,
    /// On the named interface: our own, and the group's.
    network: Option<[Socket; 2]>,
    /// The addresses of the interfaces on which a process of this machine listens to the group.
    joined: Vec<Ipv4Addr>,
}

fn shared_port(domain: u8) -> u16 {
    7400u16.saturating_add(250 * u16::from(domain))
}

fn own_ports(domain: u8, slots: u16) -> impl Iterator<Item = u16> {
    (0..slots).filter_map(move |slot| shared_port(domain).checked_add(10 + 2 * slot))
}

impl Socket {
    fn bind(address: SocketAddrV4) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = rustix::net::socket_with(AddressFamily::INET, SocketType::DGRAM, flags, None)?;
        sockopt::set_socket_reuseaddr(&socket, address.ip().is_multicast())?;
        sockopt::set_socket_recv_buffer_size(&socket, BUFFER)?;
        sockopt::set_socket_send_buffer_size(&socket, BUFFER)?;
        rustix::net::bind(&socket, &address)?;
        Ok(Self { udp: Arc::new(socket.into()), address })
    }

    /// At the first of the domain's ports that is free.
    fn own(ip: Ipv4Addr, domain: u8) -> io::Result<Self> {
        own_ports(domain, SLOTS)
            .map(|port| Self::bind(SocketAddrV4::new(ip, port)))
            .find(|bound| !bound.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse))
            .unwrap_or_else(|| Err(io::ErrorKind::AddrInUse.into()))
    }

    fn on_network(ip: Ipv4Addr, domain: u8) -> io::Result<[Self; 2]> {
        let (own, group) = (Self::own(ip, domain)?, Self::bind(SocketAddrV4::new(GROUP, shared_port(domain)))?);
        sockopt::set_ip_multicast_if(&own.udp, &ip)?;
        own.udp.set_multicast_loop_v4(false)?;
        group.udp.join_multicast_v4(&GROUP, &ip)?;
        Ok([own, group])
    }
}

impl Sockets {
    /// Opens what is not open yet, and follows the interface's address.
    pub fn refresh(&mut self, domain: u8, interface: Option<&str>) -> Result<()> {
        let open_local = || {
            let socket = Socket::own(Ipv4Addr::LOCALHOST, domain)?;
            socket.udp.set_broadcast(true).map(|()| socket)
        };
        let local = self.local.take().map_or_else(open_local, Ok).context(|| "opening a port on 127.0.0.1")?;
        let local = self.local.insert(local);
        let memberships = std::fs::read_to_string("/proc/net/igmp").unwrap_or_default();
        self.joined = joined(&memberships).filter_map(|name| address_of(name, &local.udp).ok()).collect();
        let Some(name) = interface else { return Ok(()) };
        let kept = self.network.take();
        let ip = address_of(name, &local.udp).context(|| format!("the interface {name} has no IPv4 address"))?;
        let network =
            kept.filter(|[own, _]| *own.address.ip() == ip).map_or_else(|| Socket::on_network(ip, domain), Ok);
        self.network = Some(network.context(|| format!("opening ports on {name}"))?);
        Ok(())
    }

    pub fn all(&self) -> impl Iterator<Item = &Socket> {
        self.local.iter().chain(self.network.iter().flatten())
    }

    /// Where we can be reached: from this machine, and then from the network.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddrV4> {
        self.all().take(2).map(|socket| socket.address)
    }

    /// Where peers listen for newcomers.
    pub fn meeting_places(&self, domain: u8) -> impl Iterator<Item = SocketAddrV4> {
        let shared = [Some(EVERYONE_HERE), self.network.as_ref().map(|_| GROUP)].into_iter().flatten();
        let own = own_ports(domain, ASKED_SLOTS).map(|port| SocketAddrV4::new(Ipv4Addr::LOCALHOST, port));
        shared.map(move |ip| SocketAddrV4::new(ip, shared_port(domain))).chain(own)
    }

    /// A datagram that cannot go now is lost, as any may be.
    pub fn send(&self, to: SocketAddrV4, datagram: &[u8]) {
        let network = self.network.as_ref().filter(|_| !to.ip().is_loopback()).map(|[own, _]| own);
        if let Some(socket) = network.or(self.local.as_ref()) {
            let _ = socket.udp.send_to(datagram, to);
        }
        for ip in self.joined.iter().filter(|ip| *to.ip() == EVERYONE_HERE && !ip.is_loopback()) {
            let _ = loop_back(*ip, to.port(), datagram);
        }
    }
}

/// Cyclone DDS meets only those who seem to come by the interface that it has picked. A multicast with no hops to live
/// does so without leaving the machine, provided that somebody here listens to it.
fn loop_back(ip: Ipv4Addr, port: u16, datagram: &[u8]) -> io::Result<usize> {
    let socket = Socket::bind(SocketAddrV4::new(ip, 0))?.udp;
    sockopt::set_ip_multicast_if(&socket, &ip)?;
    socket.set_multicast_ttl_v4(0)?;
    socket.send_to(datagram, (GROUP, port))
}

/// The interfaces that have the group, in the text of `/proc/net/igmp`: a line for each, and its groups indented below.
fn joined(memberships: &str) -> impl Iterator<Item = &str> {
    let (group, mut interface) = (format!("{:08X}", u32::from_ne_bytes(GROUP.octets())), None);
    memberships.lines().filter_map(move |line| {
        if !line.starts_with('\t') {
            interface = line.split_whitespace().nth(1).map(|name| name.trim_end_matches(':'));
        }
        interface.filter(|_| line.trim_start().starts_with(&group))
    })
}

/// By an ioctl, since the usual way takes a netlink socket, which the service's unit forbids.
fn address_of(interface: &str, socket: &UdpSocket) -> io::Result<Ipv4Addr> {
    // A `struct ifreq`: the name, and then a `sockaddr_in` in a union.
    let mut request = [0u8; size_of::<libc::ifreq>()];
    request.iter_mut().zip(interface.bytes().take(libc::IFNAMSIZ - 1)).for_each(|(to, byte)| *to = byte);
    // SAFETY: the kernel reads and writes one `ifreq`, which is the size of `request`.
    if unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFADDR as _, request.as_mut_ptr()) } != 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(Ipv4Addr::from(std::array::from_fn::<u8, 4, _>(|i| request[libc::IFNAMSIZ + 4 + i])))
}

#[test]
fn only_interfaces_with_the_group_are_found() {
    let text = "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
                2\teth0      :     1      V3\n\t\t\t\t010000E0     1 0:00000000\t\t0\n\
                3\twlx0013eff10b2a:     2      V3\n\t\t\t\t0100FFEF     4 0:00000000\t\t0\n";
    assert_eq!(joined(text).collect::<Vec<_>>(), ["wlx0013eff10b2a"]);
}
