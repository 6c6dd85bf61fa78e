//! The control socket: one request a line in, one JSON object a line out.

use super::hub::{Hub, TICK};
use super::pipeline::{Command, Commands};
use crate::error::{Context, Error, Result, bail};
use crate::sensors::serial::port::readable;
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde_json::{Value, json};
use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

const MOST_CLIENTS: usize = 16;
const LONGEST_REQUEST: u64 = 1 << 16;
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
            bail!("{name}: voxroam is already running. Stop it first: sudo systemctl stop voxroam");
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

    /// Waits a moment for a client, and gives it a thread.
    pub fn accept(&self, hub: &Arc<Hub>, commands: &Commands, clients: &mut Vec<std::thread::JoinHandle<()>>) {
        let Some(Ok((mut stream, _))) = readable(self.listener.as_fd(), TICK).then(|| self.listener.accept()) else {
            return;
        };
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
            Ok(Request::Command(command)) => {
                commands.carry_out(command, REPLY_TIMEOUT).and_then(|()| to_line(&json!({"ok": true})))
            }
            Ok(Request::Probe(points)) => hub.surroundings().and_then(|map| {
                to_line(
                    &json!({"points": points.into_iter().map(|point| map.probe(point)).collect::<Result<Vec<_>>>()?}),
                )
            }),
            Ok(Request::Mesh(version)) => hub.surroundings().and_then(|map| to_line(&map.mesh_changes(version)?)),
            Err(error) => Err(error),
        };
        match reply {
            Ok(line) => stream.write_all(&line)?,
            Err(error) => send(&mut stream, &json!({"error": error.to_string()}))?,
        }
    }
}

#[derive(Debug, PartialEq)]
enum Request {
    Nothing,
    Status,
    Poses,
    Command(Command),
    Probe(Vec<[f64; 3]>),
    Mesh(u64),
}

impl Request {
    fn parse(line: &[u8]) -> Result<Self> {
        Ok(match String::from_utf8_lossy(line).split_whitespace().collect::<Vec<_>>()[..] {
            [] => Self::Nothing,
            ["status"] => Self::Status,
            ["poses"] => Self::Poses,
            ["pause"] => Self::Command(Command::Pause),
            ["resume"] => Self::Command(Command::Resume),
            ["new-map"] => Self::Command(Command::NewMap),
            ["probe", ref words @ ..] => {
                let number = |word: &&str| word.parse().ok().filter(|x: &f64| x.is_finite());
                match words.iter().map(number).collect::<Option<Vec<_>>>().unwrap_or_default().as_chunks() {
                    (points @ [_, ..], []) => Self::Probe(points.into()),
                    _ => bail!("probe takes three numbers for each point: X Y Z, in metres in the map's frame"),
                }
            }
            ["mesh", version] => Self::Mesh(version.parse().context(|| "mesh takes the last reply's version, or 0")?),
            _ => bail!("unknown request. There are: status, poses, pause, resume, new-map, probe X Y Z, mesh VERSION"),
        })
    }
}

fn stream_poses(mut stream: UnixStream, hub: &Hub) -> io::Result<()> {
    let feed = hub.poses.subscribe();
    // A small buffer, so that a slow reader misses poses and is not served old ones.
    rustix::net::sockopt::set_socket_send_buffer_size(&stream, 16 << 10)?;
    loop {
        match feed.updates.recv_timeout(TICK) {
            Ok(update) => send(&mut stream, &update.to_json())?,
            // Writing nothing still fails once the client has gone.
            Err(RecvTimeoutError::Timeout) if hub.running() => drop(stream.write(&[])?),
            Err(_) => return Ok(()),
        }
    }
}

/// The other end: a connection to the running service.
pub(crate) struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(path: &Path) -> Result<Self> {
        let name = path.display();
        match UnixStream::connect(path) {
            Ok(stream) => Ok(Self(BufReader::new(stream))),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("{name}: permission denied. Join the group (sudo usermod -aG voxroam $USER), and log in again")
            }
            Err(error) => bail!("{name}: voxroam is not running ({error}). `journalctl -u voxroam` says why"),
        }
    }

    /// Sends a request and returns its reply.
    pub fn ask(&mut self, request: &str) -> Result<Value> {
        let stream = self.0.get_mut();
        // A refusal may already be waiting on a closed socket, so the reply decides.
        let _ = stream.write_all(format!("{request}\n").as_bytes());
        stream
            .set_read_timeout(Some(REPLY_TIMEOUT + WRITE_TIMEOUT).filter(|_| request != "poses"))
            .context(|| request)?;
        let Some(line) = self.next_line()? else { bail!("the service stopped before it answered") };
        let reply: Value = serde_json::from_str(&line).context(|| "the service's answer")?;
        reply["error"].as_str().map_or(Ok(()), |error| Err(Error::new(error))).map(|()| reply)
    }

    /// The next line of a stream; None once the service has stopped.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        (&mut self.0).lines().next().transpose().context(|| "the service does not answer")
    }
}

/// Lets the fuzzer choose a request.
#[cfg(test)]
pub(crate) mod fuzz {
    use super::Request;

    pub(crate) fn seeds() -> Vec<Vec<u8>> {
        ["status\n", "new-map", "probe 1 -2.5 3e0 4 5 6", "mesh 12"].map(Vec::from).into()
    }

    pub(crate) fn run(bytes: &[u8]) {
        if let Ok(Request::Probe(points)) = Request::parse(bytes) {
            assert!(!points.is_empty() && points.as_flattened().iter().all(|x| x.is_finite()));
        }
    }
}
