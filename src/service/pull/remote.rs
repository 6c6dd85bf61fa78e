//! A shell on the robot, behind the user's own ssh.
//!
//! ssh is told to run `sh` and nothing else; commands and quoted names follow on its input. The robot therefore needs
//! only standard tools. What comes back is untrusted: it is bounded, and no name in it becomes a local path.

use crate::config::Service;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use voxroam_core::error::{Context, Error, ErrorKind, Result, bail};
use voxroam_store::folder::{self, LOG};
use voxroam_store::segment::HEADER_BYTES;

/// Ends each reply, and whatever a login script prints before the first.
const END: &str = "voxroam-end";
/// Bounds on a reply, far above any real listing.
const LONGEST_FIELD: u64 = 1 << 16;
const LONGEST_REPLY: u64 = 16 << 20;
const MOST_FIELDS: usize = 100_000;
/// Without these, a robot that flies out of range would hang the pull for hours.
const SSH: &str = "ssh -T -o ServerAliveInterval=10";

/// The name under which a listing gives the first header's checksum.
const HEADER: &str = "header";

/// A log on the robot.
pub(super) struct Listing {
    /// The number and the length of each, rising.
    pub segments: Vec<(u32, u64)>,
    /// What `cksum` made of the first header just before. A compaction changes that.
    pub header: Option<u32>,
}

pub(super) struct Remote {
    host: String,
    child: Option<Child>,
    input: Box<dyn Write>,
    output: Box<dyn BufRead>,
}

/// One word for a POSIX shell.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// Splits at blanks outside quotes, as rsync does with its `--rsh`.
fn words(command: &str) -> Result<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    for c in command.chars() {
        match quote {
            Some(open) if open == c => quote = None,
            None if c.is_whitespace() => words.extend(word.take()),
            None if c == '\'' || c == '"' => {
                quote = Some(c);
                word.get_or_insert_default();
            }
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    if quote.is_some() || words.is_empty() {
        bail!("--rsh is empty, or has a quote that is not closed");
    }
    Ok(words)
}

impl Remote {
    pub fn connect(host: &str, rsh: Option<&str>) -> Result<Self> {
        let words = words(rsh.unwrap_or(SSH))?;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).args([host, "sh"]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().context(|| format!("cannot run {}", words[0]))?;
        let (Some(input), Some(output)) = (child.stdin.take(), child.stdout.take()) else { bail!("{host}: no pipe") };
        let mut remote = Self::over(host, input, BufReader::new(output));
        remote.child = Some(child);
        // The download must not take the CPU from the mapper.
        let greeting = remote.ask("renice 10 $$ >/dev/null 2>&1; printf '\\0'");
        greeting
            .map_err(|_| Error::of(ErrorKind::Io, format!("{host}: cannot log in. See that `ssh {host}` works")))?;
        Ok(remote)
    }

    pub fn over(host: &str, input: impl Write + 'static, output: impl BufRead + 'static) -> Self {
        Self { host: host.into(), child: None, input: Box::new(input), output: Box::new(output) }
    }

    fn broken(&self) -> Error {
        Error::of(
            ErrorKind::Io,
            format!("{}: the link broke. Run the same command again to carry on from here", self.host),
        )
    }

    fn send(&mut self, script: &str) -> Result<()> {
        let line = format!("{{ {script}\n}} </dev/null; printf '{END}\\0'\n");
        self.input.write_all(line.as_bytes()).map_err(|_| self.broken())
    }

    /// The fields of a reply, each ended by a zero byte.
    fn fields(&mut self) -> Result<Vec<String>> {
        let (mut fields, mut total) = (Vec::new(), 0);
        while fields.len() < MOST_FIELDS && total < LONGEST_REPLY {
            let mut field = Vec::new();
            let read = (&mut self.output).take(LONGEST_FIELD).read_until(0, &mut field);
            total += field.len() as u64;
            match field.pop() {
                Some(0) if field == END.as_bytes() => return Ok(fields),
                Some(0) => fields.push(String::from_utf8_lossy(&field).into_owned()),
                _ if read.is_ok_and(|count| count as u64 == LONGEST_FIELD) => break,
                _ => return Err(self.broken()),
            }
        }
        Err(self.nonsense())
    }

    fn nonsense(&self) -> Error {
        Error::of(
            ErrorKind::Io,
            format!("{}: its answer makes no sense. Does the login give a POSIX shell?", self.host),
        )
    }

    fn ask(&mut self, script: &str) -> Result<Vec<String>> {
        self.send(script)?;
        self.fields()
    }

    /// The folder that the robot's service keeps its maps in.
    pub fn maps_folder(&mut self) -> Result<String> {
        let answer = self.ask("printf '%s\\0' \"$(voxroam maps-folder 2>/dev/null)\"")?.pop();
        Ok(answer.filter(|path| path.starts_with('/')).unwrap_or(Service::default().maps.display().to_string()))
    }

    pub fn is_folder(&mut self, path: &str) -> Result<bool> {
        Ok(!self.ask(&format!("[ -d {} ] && printf 'yes\\0'", quoted(path)))?.is_empty())
    }

    /// The name of each map in a folder, with the size of its log in KiB.
    pub fn maps(&mut self, folder: &str) -> Result<Vec<(String, u64)>> {
        let each = format!(r#"[ -d "$m/{LOG}" ] && printf '%s\0' "${{m##*/}}" "$(du -sk "$m/{LOG}" | cut -f1)""#);
        let fields = self.ask(&format!("for m in {}/*; do {each}; done", quoted(folder)))?;
        Ok(fields.chunks_exact(2).map(|map| (map[0].clone(), map[1].parse().unwrap_or(0))).collect())
    }

    /// The names are listed before any length is taken, so each segment but the last is complete, and together they
    /// are the log as it was at one instant.
    pub fn segments(&mut self, map: &str) -> Result<Listing> {
        let first = format!("head -c {HEADER_BYTES} {} 2>/dev/null | cksum", Self::segment(map, 0));
        let each = r#"[ -f "$f" ] && printf '%s\0' "${f##*/}" "$(wc -c <"$f")""#;
        let fields = self.ask(&format!(
            "printf '%s\\0' {HEADER} \"$({first})\"; for f in {}/{LOG}/*.vxlog; do {each}; done",
            quoted(map)
        ))?;
        let mut segments = Vec::new();
        for pair in fields.chunks_exact(2) {
            let Some(number) = folder::segment_number(&pair[0]) else { continue };
            let Ok(length) = pair[1].trim().parse() else {
                bail!(Io: "{}: cannot read {map:?}. Add the SSH user to the group voxroam there", self.host);
            };
            segments.push((number, length));
        }
        segments.sort_unstable();
        segments.dedup_by_key(|segment| segment.0);
        let header = fields.first_chunk().filter(|[name, _]| name == HEADER);
        Ok(Listing { segments, header: header.and_then(|[_, sum]| sum.split_whitespace().next()?.parse().ok()) })
    }

    fn segment(map: &str, number: u32) -> String {
        quoted(&format!("{map}/{LOG}/{}", folder::segment_name(number)))
    }

    /// What POSIX `cksum` makes of a segment's first `length` bytes.
    pub fn checksum(&mut self, map: &str, number: u32, length: u64) -> Result<u32> {
        let fields = self.ask(&format!("head -c {length} {} | cksum; printf '\\0'", Self::segment(map, number)))?;
        fields.first().and_then(|line| line.split_whitespace().next()?.parse().ok()).ok_or_else(|| self.nonsense())
    }

    /// Passes `length` bytes of a segment, from `offset` on, to `sink`.
    pub fn fetch(
        &mut self,
        (map, number): (&str, u32),
        offset: u64,
        mut length: u64,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        // The zeros keep both ends in step if the file has vanished. The checksum then fails.
        let source =
            format!("{{ tail -c +{} {}; cat /dev/zero; }} 2>/dev/null", offset + 1, Self::segment(map, number));
        self.send(&format!("{source} | head -c {length}"))?;
        let mut buffer = vec![0; 1 << 16];
        while length > 0 {
            let count = match (&mut self.output).take(length).read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(0) | Err(_) => return Err(self.broken()),
                Ok(count) => count,
            };
            sink(&buffer[..count])?;
            length -= count as u64;
        }
        if self.fields()?.is_empty() { Ok(()) } else { Err(self.nonsense()) }
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        // The far shell ends with its input. Both calls fail only if ssh has already gone.
        if let Some(child) = &mut self.child {
            let _ = (child.kill(), child.wait());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_remote_shell_command_is_split_at_blanks_outside_quotes() {
        assert_eq!(words(r#" ssh -i "my key"  -o 'A="b"' '' "#).unwrap(), ["ssh", "-i", "my key", "-o", "A=\"b\"", ""]);
        assert!(words("ssh 'open").is_err() && words(" ").is_err());
    }
}
