//! A reader: puts each writer's fragments together and its messages in order, within a fixed room.

use super::packet::{Data, Set, WINDOW};
use super::peers::Peers;
use super::sender::{Datagram, Sender};
use super::{Counts, FAST_DDS, Guid, Request};
use crate::mailbox::{Charge, Mailbox, Room, Sample};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Writers of one topic.
pub(super) const MOST_SOURCES: usize = 128;
/// What a message costs besides its bytes, in the tables and queues that hold it.
const OVERHEAD: usize = 512;
/// Messages that must wait leave this much of the room to those that need not, so that they cannot block them.
const RESERVE: usize = 66 << 10;
/// The time between requests for what is missing. It doubles while the writer is silent.
const RETRIES: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(2));
/// Fragments are asked for again once no more have come for this long.
const QUIET: Duration = Duration::from_millis(5);
/// The messages whose fragments one request asks for.
const MOST_ASKED: usize = 4;
/// How long a whole message waits for an earlier one, where the newest matters most.
const HEAD_START: Duration = Duration::from_millis(100);
/// A message that has had no new fragment for this long gives its room back.
const ABANDONED: Duration = Duration::from_secs(2);

/// What a reader does about lost messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// Nothing. It matches any publisher.
    BestEffort,
    /// It asks for them again, but does not hold up newer ones for long.
    Prompt,
    /// It asks until it has them, or the publisher no longer does.
    Complete,
    /// The same, and it also takes what was published before it came.
    WithHistory,
}

/// How a reader takes messages in.
#[derive(Clone)]
pub(crate) struct Intake {
    pub delivery: Delivery,
    /// Bytes. A larger message is dropped.
    pub largest: usize,
    pub room: Arc<Room>,
    pub mailbox: Arc<Mailbox>,
}

enum Slot {
    Partial {
        sample: Sample,
        fragment_size: usize,
        has: Vec<bool>,
        missing: usize,
        touched: Instant,
    },
    Whole {
        sample: Sample,
        since: Instant,
    },
    /// It will never be delivered.
    Void {
        _charge: Charge,
    },
}

/// A writer that is matched with the reader.
pub(super) struct Source {
    pub port: u16,
    /// The next message to deliver, and the last that is known to exist.
    next: u64,
    last: u64,
    pending: BTreeMap<u64, Slot>,
    has_spoken: bool,
    owes_answer: bool,
    retry_at: Instant,
    retry_period: Duration,
}

pub(super) struct Reader {
    entity: u32,
    intake: Intake,
    pub sources: BTreeMap<Guid, Source>,
}

impl Intake {
    /// Makes room by dropping the oldest messages that wait in the mailbox.
    fn charge(&self, bytes: usize, spare: usize, counts: &mut Counts) -> Option<Charge> {
        loop {
            match self.room.charge(bytes + OVERHEAD, spare) {
                None if self.mailbox.drop_oldest(&self.room) => counts.overflowed += 1,
                charge => return charge,
            }
        }
    }

    fn prefers_newest(&self) -> bool {
        matches!(self.delivery, Delivery::BestEffort | Delivery::Prompt)
    }
}

impl Reader {
    pub fn new(entity: u32, intake: Intake) -> Self {
        Self { entity, intake, sources: BTreeMap::new() }
    }

    pub fn add(&mut self, writer: Guid, port: u16, now: Instant) {
        self.sources.entry(writer).or_insert_with(|| Source {
            port,
            next: 1,
            last: 0,
            pending: BTreeMap::new(),
            has_spoken: false,
            owes_answer: false,
            retry_at: now,
            retry_period: RETRIES.0,
        });
    }

    pub fn data(&mut self, writer: Guid, vendor: [u8; 2], data: &Data, counts: &mut Counts, now: Instant) {
        let (intake, sequence) = (&self.intake, data.sequence);
        let Some(source) = self.sources.get_mut(&writer).filter(|source| sequence >= source.next) else { return };
        if intake.prefers_newest() && (source.last == 0 || sequence - source.next >= WINDOW) {
            source.skip_to(sequence, intake);
        }
        if source.next > source.last || sequence == source.next {
            source.note_progress(now);
        }
        source.last = source.last.max(sequence);
        if !(source.next..source.next + WINDOW).contains(&sequence) {
            return;
        }
        if !source.pending.contains_key(&sequence) {
            if data.total > intake.largest {
                counts.oversized += 1;
                source.give_up(sequence, intake);
                if intake.delivery == Delivery::BestEffort {
                    source.skip_to(sequence + 1, intake);
                }
                return;
            }
            let count = data.total.div_ceil(data.fragment_size).max(1);
            let Some(charge) = source.find_room(sequence, data.total, count, intake, counts) else { return };
            let request = Request { writer, sequence, vendor, related: None };
            let sample = Sample { data: vec![0; data.total], reader: self.entity, request, is_farewell: false, charge };
            let (fragment_size, has) = (data.fragment_size, vec![false; count]);
            source.pending.insert(sequence, Slot::Partial { sample, fragment_size, has, missing: count, touched: now });
        }
        let Some(Slot::Partial { sample, fragment_size, has, missing, touched }) = source.pending.get_mut(&sequence)
        else {
            return;
        };
        // A whole message may stand in for one that was begun in fragments.
        let is_whole = data.bytes.len() == data.total;
        if data.total != sample.data.len() || (!is_whole && data.fragment_size != *fragment_size) {
            counts.malformed += 1;
            return;
        }
        sample.data[data.fragments.start * *fragment_size..][..data.bytes.len()].copy_from_slice(data.bytes);
        sample.is_farewell |= data.is_farewell;
        sample.request.related = sample.request.related.or(if data.is_farewell { data.key } else { data.related });
        for had in if is_whole { &mut has[..] } else { &mut has[data.fragments.clone()] } {
            *missing -= usize::from(!std::mem::replace(had, true));
        }
        *touched = now;
        if *missing == 0
            && let Some(Slot::Partial { sample, .. }) = source.pending.remove(&sequence)
        {
            source.pending.insert(sequence, Slot::Whole { sample, since: now });
            source.skip_to(if intake.delivery == Delivery::BestEffort { sequence } else { source.next }, intake);
        }
    }

    pub fn heartbeat(&mut self, writer: Guid, [first, last]: [u64; 2], is_final: bool, now: Instant) {
        let is_reliable = self.intake.delivery != Delivery::BestEffort;
        let Some(source) = self.sources.get_mut(&writer).filter(|_| is_reliable) else { return };
        source.skip_to(first, &self.intake);
        (source.last, source.has_spoken) = (source.last.max(last), true);
        source.owes_answer |= !is_final || source.next <= last;
        source.note_progress(now);
    }

    pub fn gap(&mut self, writer: Guid, start: u64, set: Set) {
        let Some(source) = self.sources.get_mut(&writer) else { return };
        if start <= source.next {
            source.skip_to(set.base, &self.intake);
        }
        for sequence in (start..set.base).take(WINDOW as usize).chain(set.iter()) {
            source.give_up(sequence, &self.intake);
        }
    }

    /// Sends the acknowledgements and requests that are due, and tells when more will be.
    pub fn serve(&mut self, peers: &Peers, sender: &mut Sender, now: Instant) -> Option<Instant> {
        let serve = |(writer, source): (&Guid, &mut Source)| {
            let release_at = source.let_go(&self.intake, now);
            let is_reliable = self.intake.delivery != Delivery::BestEffort;
            let Some(to) = peers.address(&writer.prefix, source.port, now).filter(|_| is_reliable) else {
                source.pending.retain(|_, _| !is_reliable);
                return None;
            };
            let lacks = !source.has_spoken || source.next <= source.last;
            let is_retry = lacks && source.retry_at <= now;
            if std::mem::take(&mut source.owes_answer) || is_retry {
                source.answer(&mut sender.to(to, writer.prefix, self.entity, writer.entity), *writer, is_retry, now);
            }
            if is_retry {
                source.retry_period = (2 * source.retry_period).min(RETRIES.1);
                source.retry_at = now + source.retry_period;
            }
            lacks.then_some(source.retry_at).into_iter().chain(release_at).min()
        };
        self.sources.iter_mut().filter_map(serve).min()
    }
}

impl Source {
    fn note_progress(&mut self, now: Instant) {
        (self.retry_at, self.retry_period) = (now + RETRIES.0, RETRIES.0);
    }

    /// Room for a new message, for which this writer's other waiting ones give way if they matter less.
    fn find_room(
        &mut self,
        sequence: u64,
        bytes: usize,
        count: usize,
        intake: &Intake,
        counts: &mut Counts,
    ) -> Option<Charge> {
        let passes_through = count == 1 && (sequence == self.next || intake.delivery == Delivery::BestEffort);
        loop {
            if let Some(charge) = intake.charge(bytes + count, if passes_through { 0 } else { RESERVE }, counts) {
                return Some(charge);
            }
            counts.overflowed += 1;
            let (oldest, newest) = (*self.pending.first_key_value()?.0, *self.pending.last_key_value()?.0);
            match intake.prefers_newest() {
                true if oldest < sequence => self.skip_to(oldest + 1, intake),
                false if newest > sequence => drop(self.pending.remove(&newest)),
                _ => return None,
            }
        }
    }

    /// Stops waiting for anything before `sequence`, and delivers all that no longer waits for another.
    fn skip_to(&mut self, sequence: u64, intake: &Intake) {
        self.next = self.next.max(sequence);
        while let Some(entry) = self.pending.first_entry() {
            let is_ready = *entry.key() == self.next && !matches!(entry.get(), Slot::Partial { .. });
            if *entry.key() >= self.next && !is_ready {
                break;
            }
            self.next += u64::from(is_ready);
            if let Slot::Whole { sample, .. } = entry.remove() {
                intake.mailbox.put(sample);
            }
        }
    }

    /// Notes that a message will not come, unless it has.
    fn give_up(&mut self, sequence: u64, intake: &Intake) {
        if sequence == self.next {
            self.skip_to(sequence + 1, intake);
        } else if (self.next..self.next + WINDOW).contains(&sequence)
            && !matches!(self.pending.get(&sequence), Some(Slot::Whole { .. }))
            && let Some(charge) = intake.room.charge(OVERHEAD, RESERVE)
        {
            self.pending.insert(sequence, Slot::Void { _charge: charge });
        }
    }

    /// Drops what was never finished, and delivers what has waited long enough. Tells when the next will have.
    fn let_go(&mut self, intake: &Intake, now: Instant) -> Option<Instant> {
        self.pending.retain(|_, slot| !matches!(slot, Slot::Partial { touched, .. } if *touched + ABANDONED < now));
        loop {
            let (sequence, at) = self.pending.iter().find_map(|(sequence, slot)| match slot {
                Slot::Whole { since, .. } if intake.prefers_newest() => Some((*sequence, *since + HEAD_START)),
                _ => None,
            })?;
            if at > now {
                return Some(at);
            }
            self.skip_to(sequence, intake);
        }
    }

    /// A retry asks for a heartbeat too.
    fn answer(&self, datagram: &mut Datagram, writer: Guid, is_retry: bool, now: Instant) {
        let missing = (self.next..=self.last).take(WINDOW as usize).filter(|number| !self.pending.contains_key(number));
        // Fast DDS introduces a writer at once only to a reader that asks from 0, which others take for an error.
        let base =
            if self.has_spoken || self.last > 0 || !writer.prefix.starts_with(&FAST_DDS) { self.next } else { 0 };
        datagram.acknack(&Set::of(base, missing), !is_retry);
        let stalled = self.pending.iter().filter_map(|(sequence, slot)| match slot {
            Slot::Partial { has, touched, .. } if *touched + QUIET <= now => Some((*sequence, has)),
            _ => None,
        });
        for (sequence, has) in stalled.take(MOST_ASKED) {
            let mut missing = (1..).zip(has).filter(|(_, had)| !**had).map(|(number, _)| number).peekable();
            datagram.nack_frag(sequence, &Set::of(missing.peek().copied().unwrap_or(1), missing));
        }
    }
}
