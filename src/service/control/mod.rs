//! The control socket: one request a line in, one JSON object a line out.

mod client;
mod grid;
mod request;

pub(crate) use client::Client;
#[cfg(test)]
pub(crate) use request::fuzz;

use super::hub::{Hub, TICK};
use super::pipeline::Commands;
use super::pulse::Pulse;
use request::Request;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde_json::{Value, json};
use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::thread::JoinHandle;
use std::time::Duration;
use voxroam_core::error::{Context, Result, bail};
use voxroam_core::geometry::OdometrySample;
use voxroam_sensors::serial::port::readable;

/// Each has a thread.
const MOST_CLIENTS: usize = 16;
/// Bytes: a few thousand points to probe.
const LONGEST_REQUEST: u64 = 1 << 16;
/// Bytes. Small, so that a slow reader misses poses and is not served old ones.
const POSE_BUFFER: usize = 16 << 10;
/// A client that reads nothing for this long is cut off.
const WRITE_TIMEOUT: Duration = Duration::from_secs(5);
/// Closing a large map is the slowest thing that a request does.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);

/// The listening socket. Dropping it removes its file.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// The socket is open to its owner alone, and to its group if the folder is open to that group and no further.
    pub fn bind(path: &Path) -> Result<Self> {
        let name = path.display();
        if UnixStream::connect(path).is_ok() {
            bail!(Busy: "{name}: voxroam is already running. Stop it first: sudo systemctl stop voxroam");
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let listen = || -> io::Result<_> {
            fs::create_dir_all(folder)?;
            if path.symlink_metadata().is_ok_and(|left| left.file_type().is_socket()) {
                fs::remove_file(path)?;
            }
            let socket = rustix::net::socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
            rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?;
            // Nobody can connect before `listen`, so there is no moment with looser permissions.
            let for_group = folder.metadata()?.permissions().mode() & 0o077 == 0o050;
            fs::set_permissions(path, Permissions::from_mode(if for_group { 0o660 } else { 0o600 }))?;
            rustix::net::listen(&socket, MOST_CLIENTS as i32)?;
            Ok(UnixListener::from(socket))
        };
        let listener = listen()
            .context(|| format!("{name}: cannot listen here (service.socket or --socket names another path)"))?;
        Ok(Self { listener, path: path.into() })
    }

    /// Gives each client a thread, until the service stops.
    pub fn serve(&self, hub: &Arc<Hub>, pulse: &Pulse, commands: &Commands) {
        let mut clients = Vec::new();
        while hub.running() {
            pulse.beat();
            if readable(self.listener.as_fd(), TICK) {
                match self.listener.accept() {
                    Ok((stream, _)) => Self::admit(stream, hub, commands, &mut clients),
                    // Out of descriptors, the socket stays readable, and trying again at once would take a core.
                    Err(_) => hub.rest(TICK),
                }
            }
        }
    }

    fn admit(mut stream: UnixStream, hub: &Arc<Hub>, commands: &Commands, clients: &mut Vec<JoinHandle<()>>) {
        clients.retain(|client| !client.is_finished());
        if clients.len() >= MOST_CLIENTS {
            let _ = send(&mut stream, &json!({"error": format!("{MOST_CLIENTS} clients are connected already")}));
            return;
        }
        let (hub, commands) = (hub.clone(), commands.clone());
        // A client that hangs up is no fault of the service's.
        let client = move || drop(converse(stream, &hub, &commands));
        clients.extend(std::thread::Builder::new().name("client".into()).spawn(client));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn to_line(reply: &impl serde::Serialize) -> Result<Vec<u8>> {
    let mut line = serde_json::to_vec(reply).context(|| "encoding the reply")?;
    line.push(b'\n');
    Ok(line)
}

fn ok((): ()) -> Result<Vec<u8>> {
    to_line(&json!({"ok": true}))
}

fn send(stream: &mut UnixStream, reply: &Value) -> io::Result<()> {
    stream.write_all(format!("{reply}\n").as_bytes())
}

fn converse(mut stream: UnixStream, hub: &Hub, commands: &Commands) -> io::Result<()> {
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let (mut requests, mut line) = (BufReader::new(stream.try_clone()?), Vec::new());
    loop {
        line.clear();
        match (&mut requests).take(LONGEST_REQUEST).read_until(b'\n', &mut line)? as u64 {
            0 => return Ok(()),
            LONGEST_REQUEST => return send(&mut stream, &json!({"error": "the request is too long"})),
            _ => {}
        }
        let reply = match Request::parse(&line) {
            Ok(Request::Nothing) => continue,
            Ok(Request::Poses) => return stream_poses(stream, hub),
            Ok(Request::Status) => to_line(&*hub.status()),
            Ok(Request::Command(command)) => commands.carry_out(command, REPLY_TIMEOUT).and_then(ok),
            Ok(Request::Probe(points)) => hub.surroundings().and_then(|map| {
                to_line(
                    &json!({"points": points.into_iter().map(|point| map.probe(point)).collect::<Result<Vec<_>>>()?}),
                )
            }),
            Ok(Request::Odometry(sample, is_now)) => {
                hub.deliver_odometry(OdometrySample { time: if is_now { hub.now() } else { sample.time }, ..sample });
                to_line(&json!({"ok": true}))
            }
            Ok(Request::Mesh(version)) => hub.surroundings().and_then(|map| to_line(&map.mesh_changes(version)?)),
            Ok(Request::Grid) => hub.surroundings().and_then(|map| to_line(&grid::reply(&map.drivable_grid()?))),
            Ok(Request::Anchors) => hub.surroundings().and_then(|map| to_line(&json!({"anchors": map.anchors()?}))),
            Ok(Request::SetAnchor(name, pose)) => {
                hub.surroundings().and_then(|map| map.set_anchor(&name, pose)).and_then(ok)
            }
            Ok(Request::RemoveAnchor(name)) => hub.surroundings().and_then(|map| map.remove_anchor(&name)).and_then(ok),
            Err(error) => Err(error),
        };
        match reply {
            Ok(line) => stream.write_all(&line)?,
            Err(error) => send(&mut stream, &json!({"error": error.to_string()}))?,
        }
    }
}

fn stream_poses(mut stream: UnixStream, hub: &Hub) -> io::Result<()> {
    let feed = hub.poses.subscribe();
    rustix::net::sockopt::set_socket_send_buffer_size(&stream, POSE_BUFFER)?;
    loop {
        match feed.updates.recv_timeout(TICK) {
            Ok(update) => send(&mut stream, &update.to_json())?,
            // Writing nothing still fails once the client has gone.
            Err(RecvTimeoutError::Timeout) if hub.running() => drop(stream.write(&[])?),
            Err(_) => return Ok(()),
        }
    }
}
