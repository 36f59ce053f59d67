//! Copies some keys of one database.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{try_join_all, try_join3};
use parking_lot::Mutex;
use tokio::sync::SemaphorePermit;

use super::{
    Copier, LANE_KIB,
    expected::{Expected, SHORT_STRING_BYTES},
};
use crate::{
    failure::{Failure, Side},
    queue::{Lane, Need, Outcome},
    read::{Fault, Reader, Shape},
    session::Session,
    value::{Kind, Value},
    wire::Call,
};

/// The least time between two copies of a key that keeps changing.
pub const REST: Duration = Duration::from_millis(100);
/// A large value rests longer, so that it takes no more of the link than this.
const BUSY_KEY_BYTES_PER_SECOND: f64 = 4e6;

/// ringcache's limits. It would close the connection on a larger string or member.
const MAX_KEY_BYTES: usize = 64 << 10;
pub const MAX_MEMBER_BYTES: usize = 64 << 20;
/// A collection with more members or bytes is copied in steps.
const WHOLE_MEMBERS: usize = 2000;
const WHOLE_BYTES: usize = 8 << 20;
/// The bytes read in one pipeline. A collection's are not known before, and are guessed from its members.
const GROUP_BYTES: usize = 1 << 20;
const GUESSED_MEMBER_BYTES: usize = 256;

/// A position in the names of the batch.
pub type Index = usize;

/// The work of one task in one database.
pub struct Batch<'a> {
    pub copier: &'a Copier,
    pub session: &'a Session,
    pub source: Reader<'a>,
    pub target: Reader<'a>,
    lane: Lane,
    pub names: &'a [(Bytes, Need)],
    /// Those that are not simply done.
    outcomes: Mutex<Vec<(Index, Outcome)>>,
}

impl<'a> Batch<'a> {
    pub fn new(copier: &'a Copier, lane: Lane, database: u8, names: &'a [(Bytes, Need)]) -> Self {
        let session = &*copier.session;
        let (source, target) =
            (Reader { cache: &session.source, database }, Reader { cache: &session.target, database });
        Self { copier, session, source, target, lane, names, outcomes: Mutex::default() }
    }

    pub fn key(&self, index: Index) -> &'a Bytes {
        &self.names[index].0
    }

    pub fn keys(&self, indices: &[Index]) -> Vec<&'a Bytes> {
        indices.iter().map(|&index| self.key(index)).collect()
    }

    pub fn end(&self, index: Index, outcome: Outcome) {
        self.outcomes.lock().push((index, outcome));
    }

    pub async fn run(self) -> Result<Vec<(Index, Outcome)>, Failure> {
        let mut indices: Vec<_> = (0..self.names.len()).collect();
        indices.retain(|&index| self.names[index].1.databases.contains(self.source.database));
        let expected = if self.lane == Lane::Sweep { *self.copier.expected.lock() } else { Expected::Anything };
        let keys = indices.len();
        if expected == Expected::ShortStrings {
            indices = self.copy_short_strings(indices).await?;
        }
        let shapes = self.source.shapes(&self.keys(&indices), expected != Expected::Anything).await?;
        if self.lane == Lane::Sweep && keys > 0 {
            *self.copier.expected.lock() = Expected::after(keys, &shapes);
        }

        let (mut groups, mut absent, mut left_out) = (Vec::<(usize, Vec<_>)>::new(), Vec::new(), Vec::new());
        for (index, shape) in indices.into_iter().zip(shapes) {
            let too_long = self.key(index).len() > MAX_KEY_BYTES;
            match shape {
                Err(fault) => self.fail(index, Side::Source, fault),
                Ok(Shape::Absent) if too_long => {}
                Ok(Shape::Absent) => absent.push(index),
                Ok(_) if too_long => self.refuse(index, "name over 64 KiB", ""),
                Ok(Shape::Other(kind)) => {
                    self.session.board.skipped(&kind, self.key(index), self.names[index].1.swept);
                    left_out.push(index);
                }
                Ok(Shape::Held(Kind::String, bytes)) if bytes > MAX_MEMBER_BYTES => {
                    self.refuse(index, "value over 64 MiB", "");
                    left_out.push(index);
                }
                Ok(Shape::Held(kind, _)) if kind != Kind::String && self.lane == Lane::Large => {
                    let started = Instant::now();
                    self.copy_in_steps(index, kind).await?;
                    self.end(index, Outcome::Done(started.elapsed()));
                }
                Ok(Shape::Held(kind, size)) if kind == Kind::Stream || kind != Kind::String && size > WHOLE_MEMBERS => {
                    self.end(index, Outcome::Large);
                }
                Ok(Shape::Held(kind, size)) => {
                    let bytes = if kind == Kind::String { size } else { size * GUESSED_MEMBER_BYTES };
                    match groups.last_mut().filter(|(total, _)| total + bytes <= GROUP_BYTES) {
                        Some((total, group)) => {
                            *total += bytes;
                            group.push((index, kind));
                        }
                        None => groups.push((bytes, vec![(index, kind)])),
                    }
                }
            }
        }
        let copies: Vec<_> = groups.into_iter().map(|(bytes, group)| self.copy_whole(bytes, group)).collect();
        try_join3(try_join_all(copies), self.delete(&absent), self.drop_outdated(&left_out)).await?;
        Ok(self.outcomes.into_inner())
    }

    /// Gives the keys that turned out to be something else.
    async fn copy_short_strings(&self, indices: Vec<Index>) -> Result<Vec<Index>, Failure> {
        let _room = self.room_for(indices.len() * SHORT_STRING_BYTES).await;
        let strings = self.source.short_strings(&self.keys(&indices), SHORT_STRING_BYTES).await?;
        let (mut values, mut others) = (Vec::with_capacity(indices.len()), Vec::new());
        for (index, string) in indices.into_iter().zip(strings) {
            match string.filter(|_| self.key(index).len() <= MAX_KEY_BYTES) {
                Some(value) => values.push((index, value)),
                None => others.push(index),
            }
        }
        self.store(&self.without_equal(values).await?).await?;
        Ok(others)
    }

    /// Waits until the lane may hold this many more bytes of values.
    async fn room_for(&self, bytes: usize) -> Option<SemaphorePermit<'_>> {
        self.copier.room[self.lane as usize].acquire_many((bytes >> 10).min(LANE_KIB) as u32).await.ok()
    }

    async fn copy_whole(&self, bytes: usize, group: Vec<(Index, Kind)>) -> Result<(), Failure> {
        let _room = self.room_for(bytes).await;
        let keys: Vec<_> = group.iter().map(|&(index, kind)| (self.key(index), kind)).collect();
        let (mut values, mut absent) = (Vec::new(), Vec::new());
        for (&(index, kind), value) in group.iter().zip(self.source.values(&keys).await?) {
            match value {
                Err(fault) => self.fail(index, Side::Source, fault),
                Ok(None) => absent.push(index),
                Ok(Some(value)) if kind != Kind::String && value.size() > WHOLE_BYTES => {
                    self.end(index, Outcome::Large)
                }
                Ok(Some(value)) => values.push((index, value)),
            }
        }
        let values = self.without_equal(values).await?;
        self.store(&values).await?;
        self.delete(&absent).await
    }

    async fn store(&self, values: &[(Index, Value)]) -> Result<(), Failure> {
        let calls: Vec<_> = values.iter().map(|(index, value)| value.store(self.key(*index))).collect();
        let replies = self.session.target.run(self.target.database, &calls).await?;
        let (mut keys, mut bytes, mut refused) = (0, 0, Vec::new());
        for (&(index, ref value), reply) in values.iter().zip(replies) {
            if reply.error().is_none() {
                (keys, bytes) = (keys + 1, bytes + value.size());
                self.rest(index, value.size());
                continue;
            }
            let fault = Fault::of(&reply);
            refused.extend(matches!(fault, Fault::Refused(_)).then_some(index));
            self.fail(index, Side::Target, fault);
        }
        self.session.board.copied(keys, bytes);
        self.drop_outdated(&refused).await
    }

    pub fn rest(&self, index: Index, bytes: usize) {
        let rest = Duration::from_secs_f64(bytes as f64 / BUSY_KEY_BYTES_PER_SECOND);
        if rest > REST {
            self.end(index, Outcome::Done(rest));
        }
    }

    pub async fn delete(&self, indices: &[Index]) -> Result<(), Failure> {
        let calls: Vec<_> = indices.iter().map(|&index| Call::new("UNLINK", &[self.key(index)])).collect();
        let mut deleted = 0;
        for (&index, reply) in indices.iter().zip(self.session.target.run(self.target.database, &calls).await?) {
            match reply.integer() {
                Some(count) => deleted += u64::from(count > 0),
                None => self.fail(index, Side::Target, Fault::of(&reply)),
            }
        }
        self.session.board.deleted(deleted);
        Ok(())
    }

    /// For keys that cannot be copied: a miss is better than an old value. A kind that is never copied is no old value.
    pub async fn drop_outdated(&self, indices: &[Index]) -> Result<(), Failure> {
        let mut outdated = Vec::new();
        for (&index, shape) in indices.iter().zip(self.target.kinds(&self.keys(indices)).await?) {
            match shape {
                Ok(Shape::Held(..)) => outdated.push(index),
                Err(Fault::Transient(_)) => self.end(index, Outcome::Retry),
                _ => {}
            }
        }
        self.delete(&outdated).await
    }

    pub fn fail(&self, index: Index, side: Side, fault: Fault) {
        match fault {
            Fault::Changed => self.end(index, Outcome::Retry),
            Fault::Transient(error) => {
                self.session.board.error(&Failure::unavailable(side, error).message);
                self.end(index, Outcome::Retry);
            }
            Fault::Refused(error) => self.refuse(index, &format!("error at the {side}"), &error),
        }
    }

    pub fn refuse(&self, index: Index, cause: &str, error: &str) {
        self.session.board.refused(cause, error, self.key(index), self.names[index].1.swept);
    }
}
