//! ROS 1 bags, read front to back so that one that was never closed needs no reindexing.
//!
//! A record is a header of `name=value` fields and a body, each after its length. Chunks hold more records.
//! They are decompressed as they are read, so their size does not decide the memory.

use super::container::{Container, Filter, Index, MAX_RECORD, MAX_TOPICS, Message, Topic, check_length};
use super::wire::Wire;
use rustc_hash::FxHashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use voxroam_core::error::{Context, Result, bail};

pub(super) const MAGIC: &[u8] = b"#ROSBAG V2.0\n";
const MESSAGE: u8 = 2;
const BAG_HEADER: u8 = 3;
const CHUNK: u8 = 5;
const CHUNK_INFO: u8 = 6;
const CONNECTION: u8 = 7;

/// A stretch of the file, read without moving the file's own position.
struct Stretch {
    file: File,
    at: u64,
}

impl Read for Stretch {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.at).inspect(|&count| self.at += count as u64)
    }
}

pub(super) struct Reader {
    file: BufReader<File>,
    /// What is left of a compressed chunk. An uncompressed one is read in place.
    chunk: Option<Box<dyn BufRead + Send>>,
    header: Vec<u8>,
    /// Where the index starts; zero in a bag that was not closed.
    index_at: u64,
    /// The chunks that the index should describe and has not yet.
    chunks_left: i64,
    connections: FxHashMap<u32, (Arc<Topic>, u64)>,
}

fn field<'a>(fields: &'a [u8], name: &str) -> Result<&'a [u8]> {
    let mut fields = Wire::packed(fields);
    let mut values = std::iter::from_fn(|| fields.bytes().ok());
    match values.find_map(|field| field.strip_prefix(name.as_bytes())?.strip_prefix(b"=")) {
        Some(value) => Ok(value),
        None => bail!("the file is cut off or damaged: a record has no `{name}`"),
    }
}

fn length(input: &mut dyn BufRead) -> Result<usize> {
    let mut bytes = [0; 4];
    input.read_exact(&mut bytes).context(|| "the file is cut off")?;
    Ok(u32::from_le_bytes(bytes) as usize)
}

fn read(input: &mut dyn BufRead, length: usize) -> Result<Vec<u8>> {
    check_length(length as u64)?;
    let mut bytes = Vec::with_capacity(length);
    if input.take(length as u64).read_to_end(&mut bytes).context(|| "reading")? < length {
        bail!("the file is cut off");
    }
    Ok(bytes)
}

impl Reader {
    pub(super) fn new(file: File) -> Result<Self> {
        let mut file = BufReader::new(file);
        read(&mut file, MAGIC.len())?;
        let mut reader =
            Self { file, chunk: None, header: Vec::new(), index_at: 0, chunks_left: 0, connections: <_>::default() };
        reader.record(&|_| false)?;
        Ok(reader)
    }

    /// Reads one record, which may be a wanted message.
    fn record(&mut self, wanted: Filter) -> Result<Option<Message>> {
        let in_chunk = self.chunk.is_some();
        let input: &mut dyn BufRead = if let Some(chunk) = &mut self.chunk { chunk } else { &mut self.file };
        self.header = length(input).and_then(|bytes| read(input, bytes))?;
        let (header, size) = (&self.header, length(input)?);
        let number = |name| field(header, name).map(Wire::packed);
        match *field(header, "op")? {
            [MESSAGE] => {
                if let Some((topic, _)) = self.connections.get(&number("conn")?.u32()?).filter(|c| wanted(&c.0)) {
                    let logged = number("time")?.time()?.nanos();
                    return Ok(Some(Message { topic: topic.clone(), logged, data: read(input, size)? }));
                }
            }
            [BAG_HEADER] => {
                (self.index_at, self.chunks_left) = (number("index_pos")?.u64()?, number("chunk_count")?.u32()?.into());
            }
            [CONNECTION] if self.connections.len() < MAX_TOPICS => {
                let (id, details) = (number("conn")?.u32()?, read(input, size)?);
                let [name, kind] = [field(header, "topic")?, field(&details, "type")?].map(String::from_utf8_lossy);
                self.connections.extend(Topic::new(&name, &kind, "ros1").map(|topic| (id, (topic, 0))));
                return Ok(None);
            }
            [CHUNK_INFO] => {
                let entries = read(input, size)?;
                let mut entries = Wire::packed(&entries);
                while let (Ok(id), Ok(count)) = (entries.u32(), entries.u32()) {
                    self.connections.entry(id).and_modify(|(_, total)| *total += u64::from(count));
                }
                self.chunks_left -= 1;
                return Ok(None);
            }
            [CHUNK] if !in_chunk => {
                let compression = field(header, "compression")?;
                if compression == b"none" {
                    return Ok(None);
                }
                check_length(number("size")?.u32()?.into())?;
                // The recorder fills in a chunk's size when it closes it.
                let size = if size == 0 { MAX_RECORD } else { size };
                let (file, at) = (self.file.get_ref().try_clone(), self.file.stream_position());
                let packed =
                    file.and_then(|file| Ok(Stretch { file, at: at? }.take(size as u64))).context(|| "reading")?;
                let records: Box<dyn Read + Send> = match compression {
                    b"lz4" => Box::new(lz4::Decoder::new(packed).context(|| "lz4")?),
                    b"bz2" => Box::new(bzip2::read::BzDecoder::new(packed)),
                    other => bail!("the compression `{}` is not supported", String::from_utf8_lossy(other)),
                };
                self.chunk = Some(Box::new(BufReader::new(records.take(MAX_RECORD as u64))));
                return self.file.seek_relative(size as i64).context(|| "seeking").map(|()| None);
            }
            _ => {}
        }
        match &mut self.chunk {
            Some(chunk) => drop(io::copy(&mut chunk.take(size as u64), &mut io::sink()).context(|| "decompressing")?),
            None => self.file.seek_relative(size as i64).context(|| "seeking")?,
        }
        Ok(None)
    }
}

impl Container for Reader {
    fn next(&mut self, wanted: Filter) -> Result<Option<Message>> {
        loop {
            if let Some(chunk) = &mut self.chunk
                && chunk.fill_buf().context(|| "decompressing")?.is_empty()
            {
                self.chunk = None;
            }
            if self.chunk.is_none() && self.file.fill_buf().context(|| "reading")?.is_empty() {
                if self.index_at == 0 || self.chunks_left > 0 {
                    bail!("the file is cut off");
                }
                return Ok(None);
            }
            if let Some(message) = self.record(wanted)? {
                return Ok(Some(message));
            }
        }
    }

    fn index(mut self: Box<Self>) -> Option<Index> {
        if self.index_at == 0 {
            return None;
        }
        self.file.seek(SeekFrom::Start(self.index_at)).ok()?;
        self.next(&|_| false).ok()?;
        Some(self.connections.into_values().collect())
    }
}
