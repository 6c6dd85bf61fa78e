//! A USB device in user space, attached to the kernel's virtual host controller over a socket pair (USB/IP).

use rustix::event::{PollFd, PollFlags, Timespec};
use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

const SUBMIT: u32 = 1;
const SUBMITTED: u32 = 3;
const UNLINKED: u32 = 4;
const STALL: i32 = -32;
const CANCELLED: i32 = -104;

/// A control transfer's set-up packet.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub kind: u8,
    pub request: u8,
    pub value: u16,
    pub index: u16,
}

pub trait Device {
    /// The vendor, the product, the class and the product's name.
    fn identity(&self) -> (u16, u16, [u8; 3], &'static str);
    /// The number of interfaces, and their descriptors.
    fn interfaces(&self) -> (u8, Vec<u8>);
    fn report_descriptor(&self) -> Option<Vec<u8>> {
        None
    }
    /// Answers a request that is not a standard one. None stalls it.
    fn control(&mut self, setup: Setup, data: &[u8]) -> Option<Vec<u8>>;
    /// Queues what is due on each endpoint, and returns the seconds until more is. None unplugs the device.
    fn produce(&mut self, endpoints: &mut [Endpoint]) -> Option<f64>;
}

/// A bulk or interrupt endpoint towards the host.
#[derive(Default)]
pub struct Endpoint {
    /// The host's waiting reads: each one's number and size.
    reads: VecDeque<(u32, usize)>,
    /// Each transfer ends a read, as a short packet does.
    pub transfers: VecDeque<Vec<u8>>,
    sent: usize,
}

impl Endpoint {
    pub fn is_read(&self) -> bool {
        !self.reads.is_empty()
    }
}

/// A descriptor: its length, and then the parts.
pub fn descriptor(parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[body.len() as u8 + 1], &body[..]].concat()
}

pub fn bulk_endpoint(address: u8) -> Vec<u8> {
    descriptor(&[&[5, address, 2], &512u16.to_le_bytes(), &[0]])
}

fn standard(device: &impl Device, setup: Setup) -> Option<Vec<u8>> {
    let (vendor, product, class, name) = device.identity();
    match (setup.request, setup.value.to_be_bytes()) {
        (6, [1, _]) => {
            let ids = [vendor, product, 0x100].map(u16::to_le_bytes);
            Some(descriptor(&[&[1, 0, 2], &class, &[64], ids.as_flattened(), &[0, 1, 0, 1]]))
        }
        (6, [2, _]) => {
            let (count, body) = device.interfaces();
            Some(
                [descriptor(&[&[2], &(9 + body.len() as u16).to_le_bytes(), &[count, 1, 0, 0x80, 250]]), body].concat(),
            )
        }
        (6, [3, 0]) => Some(vec![4, 3, 0x09, 0x04]),
        (6, [3, _]) => Some(descriptor(&[&[3], &name.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()])),
        (6, [0x22, _]) => device.report_descriptor(),
        (6, _) => None,
        (0, _) => Some(vec![0, 0]),
        _ => Some(Vec::new()),
    }
}

fn reply(socket: &mut UnixStream, kind: u32, number: u32, status: i32, length: usize, data: &[u8]) -> io::Result<()> {
    let header = [kind, number, 0, 0, 0, status as u32, length as u32, 0, 0, 0, 0, 0].map(u32::to_be_bytes);
    socket.write_all(&[header.as_flattened(), data].concat())
}

/// Plugs the device into a port at high speed, and serves it until it ends or the process does.
pub fn plug(device: &mut impl Device, port: u8) -> io::Result<()> {
    let (mut socket, kernel) = UnixStream::pair()?;
    std::fs::write("/sys/devices/platform/vhci_hcd.0/attach", format!("{port} {} 65538 3", kernel.as_raw_fd()))?;
    let mut endpoints: [Endpoint; 16] = Default::default();
    while let Some(wait) = device.produce(&mut endpoints) {
        for endpoint in &mut endpoints {
            while let (Some(&(number, size)), Some(transfer)) = (endpoint.reads.front(), endpoint.transfers.front()) {
                let part = &transfer[endpoint.sent..transfer.len().min(endpoint.sent + size)];
                reply(&mut socket, SUBMITTED, number, 0, part.len(), part)?;
                endpoint.reads.pop_front();
                endpoint.sent += part.len();
                if endpoint.sent == transfer.len() {
                    endpoint.transfers.pop_front();
                    endpoint.sent = 0;
                }
            }
        }
        let timeout = Timespec { tv_sec: 0, tv_nsec: (wait.clamp(0.0, 0.5) * 1e9) as i64 };
        if rustix::event::poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&timeout))? > 0 {
            serve(device, &mut socket, &mut endpoints)?;
        }
    }
    Ok(())
}

fn serve(device: &mut impl Device, socket: &mut UnixStream, endpoints: &mut [Endpoint]) -> io::Result<()> {
    let mut header = [0; 48];
    socket.read_exact(&mut header)?;
    let [command, number, _, inwards, endpoint, target, length] =
        std::array::from_fn(|i| u32::from_be_bytes(header.as_chunks().0[i]));
    if command != SUBMIT {
        let waiting = endpoints.iter_mut().find(|endpoint| endpoint.reads.iter().any(|read| read.0 == target));
        let status = waiting.map_or(0, |endpoint| {
            endpoint.reads.retain(|read| read.0 != target);
            (endpoint.transfers, endpoint.sent) = (VecDeque::new(), 0);
            CANCELLED
        });
        return reply(socket, UNLINKED, number, status, 0, &[]);
    }
    let (inwards, length) = (inwards == 1, length as usize);
    if inwards && endpoint != 0 {
        endpoints[endpoint as usize].reads.push_back((number, length));
        return Ok(());
    }
    let mut data = vec![0; if inwards { 0 } else { length }];
    socket.read_exact(&mut data)?;
    let word = |at: usize| u16::from_le_bytes([header[at], header[at + 1]]);
    let setup = Setup { kind: header[40], request: header[41], value: word(42), index: word(44) };
    let answer = match endpoint {
        0 if setup.kind & 0x60 == 0 => standard(device, setup),
        0 => device.control(setup, &data),
        _ => Some(Vec::new()),
    };
    match answer {
        None => reply(socket, SUBMITTED, number, STALL, 0, &[]),
        Some(_) if !inwards => reply(socket, SUBMITTED, number, 0, length, &[]),
        Some(answer) => {
            reply(socket, SUBMITTED, number, 0, length.min(answer.len()), &answer[..length.min(answer.len())])
        }
    }
}
