//! The other end of the control socket, for the commands that talk to the running service.

use super::{REPLY_TIMEOUT, WRITE_TIMEOUT};
use crate::service::status::Status;
use serde_json::Value;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use voxroam_core::error::{Context, Result, bail};

pub(crate) struct Client(BufReader<UnixStream>);

impl Client {
    pub fn connect(path: &Path) -> Result<Self> {
        let name = path.display();
        match UnixStream::connect(path) {
            Ok(stream) => Ok(Self(BufReader::new(stream))),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!(Io: "{name}: permission denied. Join the group (sudo usermod -aG voxroam $USER), and log in again")
            }
            Err(error) => bail!(Stopped: "{name}: voxroam is not running ({error}). `journalctl -u voxroam` says why"),
        }
    }

    /// Sends a request and returns its reply.
    pub fn ask(&mut self, request: &str) -> Result<Value> {
        let stream = self.0.get_mut();
        // A refusal may already be waiting on a closed socket, so the reply decides.
        let _ = stream.write_all(format!("{request}\n").as_bytes());
        // The first pose may be as long in coming as the camera is.
        let patience = (request != "poses").then_some(REPLY_TIMEOUT + WRITE_TIMEOUT);
        stream.set_read_timeout(patience).context(|| request)?;
        let Some(line) = self.next_line()? else { bail!(Stopped: "the service stopped before it answered") };
        let reply: Value = serde_json::from_str(&line).context(|| "the service's answer")?;
        if let Some(error) = reply["error"].as_str() {
            bail!("{error}");
        }
        Ok(reply)
    }

    pub fn status(&mut self) -> Result<Status> {
        serde_json::from_value(self.ask("status")?).context(|| "the service's status")
    }

    /// The next line of a stream; None once the service has stopped.
    pub fn next_line(&mut self) -> Result<Option<String>> {
        (&mut self.0).lines().next().transpose().context(|| "the service does not answer")
    }
}
