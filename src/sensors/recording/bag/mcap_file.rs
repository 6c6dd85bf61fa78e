//! MCAP files, read front to back so that one without its summary reads like any other.

use super::container::{Container, Filter, Index, MAX_RECORD, MAX_TOPICS, Message, Topic, check_length};
use super::wire::Wire;
use mcap::McapError;
use mcap::records::op;
use mcap::sans_io::{LinearReadEvent, LinearReader, LinearReaderOptions};
use rustc_hash::FxHashMap;
use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;
use voxroam_core::error::{Context, Result, bail};

/// Bytes asked of the file at a time, so that a length that lies allocates nothing.
const READ_SIZE: usize = 1 << 20;
/// Bytes of the statistics before the channels' counts.
const STATISTICS_TOTALS: usize = 42;

pub(super) struct Reader {
    /// For the summary.
    file: Option<File>,
    input: Box<dyn Read + Send>,
    records: LinearReader,
    type_names: FxHashMap<u16, String>,
    channels: FxHashMap<u16, Arc<Topic>>,
    /// Each channel's number of messages, once the statistics have been met.
    counts: Option<FxHashMap<u16, u64>>,
}

fn options() -> LinearReaderOptions {
    LinearReaderOptions::default().with_record_length_limit(MAX_RECORD).with_validate_chunk_crcs(true)
}

impl Reader {
    pub(super) fn new(file: File) -> Self {
        Self { file: file.try_clone().ok(), ..Self::streaming(Box::new(BufReader::new(file))) }
    }

    pub(super) fn streaming(input: Box<dyn Read + Send>) -> Self {
        let (records, type_names, channels) =
            (LinearReader::new_with_options(options()), <_>::default(), <_>::default());
        Self { file: None, input, records, type_names, channels, counts: None }
    }
}

impl Container for Reader {
    fn next(&mut self, wanted: Filter) -> Result<Option<Message>> {
        while let Some(event) = self.records.next_event() {
            let (opcode, mut body) = match event {
                Ok(LinearReadEvent::Record { opcode, data }) => (opcode, Wire::packed(data)),
                Ok(LinearReadEvent::ReadRequest(bytes)) => {
                    let read = self.input.read(self.records.insert(bytes.min(READ_SIZE)));
                    self.records.notify_read(read.context(|| "the file is cut off or unreadable")?);
                    continue;
                }
                // A recorder that died may have left a chunk's lengths as placeholders of all ones.
                Err(McapError::UnexpectedEof | McapError::ChunkTooLarge(u64::MAX)) => bail!("the file is cut off"),
                Err(McapError::RecordTooLarge { len, .. } | McapError::ChunkTooLarge(len)) => {
                    return check_length(len).map(|()| None);
                }
                Err(fault) => bail!("the file is damaged ({fault})"),
            };
            match opcode {
                0 => bail!("the file is cut off"),
                op::SCHEMA => {
                    let (id, name) = (body.u16()?, body.text()?);
                    self.type_names.insert(id, name.chars().take(64).collect());
                }
                op::CHANNEL if self.channels.len() < MAX_TOPICS => {
                    let (id, schema, name, serialisation) = (body.u16()?, body.u16()?, body.text()?, body.text()?);
                    let topic = self.type_names.get(&schema).and_then(|kind| Topic::new(name, kind, serialisation));
                    self.channels.extend(topic.map(|topic| (id, topic)));
                }
                op::MESSAGE => {
                    let (channel, _sequence, logged, _published) = (body.u16()?, body.u32()?, body.u64()?, body.u64()?);
                    if let Some(topic) = self.channels.get(&channel).filter(|topic| wanted(topic)) {
                        let (topic, data) = (topic.clone(), body.rest().to_vec());
                        return Ok(Some(Message { topic, logged: logged as i64, data }));
                    }
                }
                op::STATISTICS => {
                    body.take(STATISTICS_TOTALS)?;
                    let mut entries = Wire::packed(body.bytes()?);
                    let counts = std::iter::from_fn(|| entries.u16().ok().zip(entries.u64().ok()));
                    self.counts = Some(counts.collect());
                }
                _ => {}
            }
        }
        Ok(None)
    }

    fn index(mut self: Box<Self>) -> Option<Index> {
        // The footer's body, which starts with the summary's offset, and the closing magic.
        let (mut file, mut tail) = (self.file.take()?, [0; 28]);
        file.seek(SeekFrom::End(-28)).and_then(|_| file.read_exact(&mut tail)).ok()?;
        let summary = Wire::packed(&tail).u64().ok().filter(|&at| at != 0 && tail.ends_with(mcap::MAGIC))?;
        file.seek(SeekFrom::Start(summary)).ok()?;
        self.records = LinearReader::new_with_options(options().with_skip_start_magic(true));
        self.next(&|_| false).ok()?;
        let counts = self.counts.filter(|counts| !counts.is_empty() && !self.channels.is_empty())?;
        Some(self.channels.into_iter().map(|(id, topic)| (topic, counts.get(&id).copied().unwrap_or(0))).collect())
    }
}
