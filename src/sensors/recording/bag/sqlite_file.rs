//! ROS 2's SQLite bags, read in the order of writing, which needs no sorting and survives a lost tail.

use super::container::{Container, Filter, Index, MAX_TOPICS, Message, Topic, check_length};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use rustc_hash::FxHashMap;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use voxroam_core::error::{Context, Error, Result, bail};

pub(super) const MAGIC: &[u8] = b"SQLite format 3\0";
/// Bytes that a compressed file may unpack to, and that must stay free on the disk meanwhile.
const MAX_UNPACKED: u64 = 256 << 30;
const KEEP_FREE: u64 = 256 << 20;

pub(super) struct Reader {
    database: Connection,
    topics: FxHashMap<i64, Arc<Topic>>,
    /// The last row that was looked at.
    row: i64,
}

fn damaged(cause: rusqlite::Error) -> Error {
    Error::new(format!("the file is cut off, damaged or not a bag ({cause})"))
}

impl Reader {
    pub(super) fn new(path: &Path) -> Result<Self> {
        // After a power cut the newest messages are in the write-ahead log, which an immutable file goes without.
        let log = PathBuf::from([path.as_os_str(), "-wal".as_ref()].join("".as_ref()));
        if log.metadata().is_ok_and(|log| log.len() > 0) {
            match Self::connect(path, "mode=ro") {
                Ok(reader) => return Ok(reader),
                Err(fault) => log::warn!("{} is left out: {fault}. Is its folder read-only?", log.display()),
            }
        }
        Self::connect(path, "immutable=1").map_err(damaged)
    }

    /// Reads a database from a stream, by way of a file that is unlinked as soon as it is open.
    pub(super) fn unpack(source: impl Read) -> Result<Self> {
        // /tmp is often memory.
        let folder = std::env::var_os("TMPDIR").map_or(PathBuf::from("/var/tmp"), PathBuf::from);
        let place = || format!("unpacking into {} (set TMPDIR for another folder)", folder.display());
        let disk = rustix::fs::statvfs(&folder).context(place)?;
        let room = disk.f_bavail.saturating_mul(disk.f_frsize).saturating_sub(KEEP_FREE).min(MAX_UNPACKED);
        let mut file = tempfile::NamedTempFile::with_prefix_in("voxroam-", &folder).context(place)?;
        match std::io::copy(&mut source.take(room), &mut file) {
            Ok(bytes) if bytes == room => {
                bail!(DiskFull: "{}: it takes over the {} MiB that it may", place(), room >> 20)
            }
            // A stream that was cut off leaves a database that was, which reading will report.
            Err(fault) if fault.kind() != std::io::ErrorKind::UnexpectedEof => bail!("{}: {fault}", place()),
            _ => Self::connect(file.path(), "immutable=1").map_err(damaged),
        }
    }

    fn connect(path: &Path, mode: &str) -> rusqlite::Result<Self> {
        let escaped: String = path.as_os_str().as_bytes().iter().map(|byte| format!("%{byte:02X}")).collect();
        let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_URI | OpenFlags::SQLITE_OPEN_NO_MUTEX;
        let database = Connection::open_with_flags(format!("file:{escaped}?{mode}"), flags)?;
        // A view could compute without end. The other setting lets SQLite open a file shorter than its header says.
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_VIEW, false)?;
        database.set_db_config(DbConfig::SQLITE_DBCONFIG_WRITABLE_SCHEMA, true)?;
        let topics = (database.prepare("SELECT id, name, type, serialization_format FROM topics")?)
            .query_map([], |row| {
                let (id, texts): (i64, [String; 3]) = (row.get(0)?, [row.get(1)?, row.get(2)?, row.get(3)?]);
                Ok(Topic::new(&texts[0], &texts[1], &texts[2]).map(|topic| (id, topic)))
            })?
            .take(MAX_TOPICS)
            .filter_map(|topic| topic.transpose())
            .collect::<rusqlite::Result<_>>()?;
        Ok(Self { database, topics, row: i64::MIN })
    }
}

impl Container for Reader {
    fn next(&mut self, wanted: Filter) -> Result<Option<Message>> {
        const FOLLOWING: &str =
            "SELECT rowid, topic_id, timestamp, length(data) FROM messages WHERE rowid > ? ORDER BY rowid";
        let mut following = self.database.prepare(FOLLOWING).map_err(damaged)?;
        let mut rows = following.query([self.row]).map_err(damaged)?;
        while let Some(row) = rows.next().map_err(damaged)? {
            let (id, topic, logged, length): (i64, i64, i64, i64) = row.try_into().map_err(damaged)?;
            if id <= std::mem::replace(&mut self.row, id) {
                bail!("the file is damaged: its rows are out of order");
            }
            if let Some(topic) = self.topics.get(&topic).filter(|topic| wanted(topic)) {
                check_length(length as u64)?;
                let data = self.database.query_row("SELECT data FROM messages WHERE rowid = ?", [id], |row| row.get(0));
                let data = data.optional().map_err(damaged)?.unwrap_or_default();
                return Ok(Some(Message { topic: topic.clone(), logged, data }));
            }
        }
        Ok(None)
    }

    fn index(self: Box<Self>) -> Option<Index> {
        let mut counts: FxHashMap<i64, u64> = self.topics.keys().map(|&id| (id, 0)).collect();
        let mut all = self.database.prepare("SELECT topic_id FROM messages").ok()?;
        for topic in all.query_map([], |row| row.get::<_, i64>(0)).ok()? {
            if let Some(count) = counts.get_mut(&topic.ok()?) {
                *count += 1;
            }
        }
        Some(self.topics.iter().map(|(id, topic)| (topic.clone(), counts[id])).collect())
    }
}
