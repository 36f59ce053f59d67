//! Copies a large collection, or any stream, a page at a time into a reserved key, which then takes the real one's place at once.

use bytes::Bytes;
use ringcache_topology::Slot;

use super::batch::{Batch, Index, MAX_MEMBER_BYTES};
use crate::{
    failure::{Failure, Side},
    read::{Cursor, Fault},
    stream,
    value::{self, Kind, Member},
    wire::{Call, Reply},
};

pub const PART: &str = "ringcache:follow:part:";
/// A part whose follower has died goes by itself.
const PART_LIFETIME_MS: &[u8] = b"600000";
const STEP_BYTES: usize = 1 << 20;
/// A list that changed while its pages were read is read again with one command, if it is no larger than this.
const MAX_BUSY_LIST_BYTES: usize = 64 << 20;

/// Why a copy in steps did not reach its end.
enum Stop {
    Session(Failure),
    Key(Side, Fault),
    /// With the cause.
    Refused(&'static str),
    Gone,
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Session(failure)
    }
}

fn at_source(fault: Fault) -> Stop {
    Stop::Key(Side::Source, fault)
}

/// The reserved key that is being filled.
struct Part {
    name: Vec<u8>,
    kind: Kind,
    started: bool,
    bytes: usize,
}

/// It is in the key's slot, so that the rename is atomic in any cluster.
fn part_name(key: &[u8], unique: &str) -> Vec<u8> {
    let (slot, mut digits) = (Slot::of(key), itoa::Buffer::new());
    let tag = (0u32..).find(|&tag| Slot::of(digits.format(tag).as_bytes()) == slot).unwrap_or_default();
    format!("{PART}{{{tag}}}{unique}").into_bytes()
}

impl Batch<'_> {
    pub async fn copy_in_steps(&self, index: Index, kind: Kind) -> Result<(), Failure> {
        if self.is_checked(index) && self.equal_in_steps(index, kind).await? && !self.has_groups(index, kind).await? {
            return Ok(());
        }
        let key = self.key(index);
        let name = part_name(key, &format!("{:x}:{}", rand::random::<u64>(), self.session.id));
        let mut part = Part { name, kind, started: false, bytes: 0 };
        let Err(stop) = self.fill_and_rename(key, &mut part).await else {
            self.session.board.copied(1, part.bytes);
            self.rest(index, part.bytes);
            return Ok(());
        };
        let refused = matches!(stop, Stop::Refused(_) | Stop::Key(Side::Target, Fault::Refused(_)));
        match stop {
            Stop::Session(failure) => return Err(failure),
            Stop::Key(side, fault) => self.fail(index, side, fault),
            Stop::Refused(cause) => self.refuse(index, cause, ""),
            Stop::Gone => self.delete(&[index]).await?,
        }
        self.session.target.run_one(self.target.database, Call::new("UNLINK", &[&part.name])).await?;
        if refused { self.drop_outdated(&[index]).await } else { Ok(()) }
    }

    async fn fill_and_rename(&self, key: &Bytes, part: &mut Part) -> Result<(), Stop> {
        let (mut cursor, most) = (Cursor::start(), self.session.settings.page_items());
        while !cursor.is_over() {
            let members = self.source.page((key, part.kind), &mut cursor, most).await?.map_err(at_source)?;
            self.append(part, &members).await?;
        }
        // A scan gives every member that was there throughout, but a list's indices shift with each push or pop.
        if part.kind == Kind::List && self.changed_meanwhile(key).await? {
            if cursor.bytes() > MAX_BUSY_LIST_BYTES {
                return Err(Stop::Refused("busy list over 64 MiB"));
            }
            let list = self.source.values(&[(key, Kind::List)]).await?.pop().unwrap_or(Ok(None));
            self.write(vec![Call::new("UNLINK", &[&part.name])], false).await?;
            part.started = false;
            self.append(part, &list.map_err(at_source)?.ok_or(Stop::Gone)?.members).await?;
        }
        if part.kind == Kind::Stream {
            self.copy_ids_and_groups(key, part).await?;
        }
        let deadline = self.source.deadline(key).await?.map_err(at_source)?.ok_or(Stop::Gone)?;
        if !part.started {
            return Err(at_source(Fault::Changed));
        }
        let mut commands = vec![Call::new("PERSIST", &[&part.name]), Call::new("RENAME", &[&part.name, key])];
        commands.extend(deadline.map(|deadline| Call::new("PEXPIREAT", &[key, deadline.to_string().as_bytes()])));
        self.write(commands, true).await
    }

    async fn append(&self, part: &mut Part, mut members: &[Member]) -> Result<(), Stop> {
        if members.iter().any(|member| member.size() > MAX_MEMBER_BYTES) {
            return Err(Stop::Refused("value over 64 MiB"));
        }
        while !members.is_empty() {
            let (step, rest) = members.split_at(step_length(members, self.session.settings.page_items()));
            self.add_to(part, value::add(part.kind, &part.name, step)).await?;
            members = rest;
            part.bytes += step.iter().map(Member::size).sum::<usize>();
        }
        Ok(())
    }

    async fn add_to(&self, part: &mut Part, commands: Vec<Call>) -> Result<(), Stop> {
        let renew = Call::new("PEXPIRE", &[&part.name, PART_LIFETIME_MS]);
        self.write([vec![renew.clone()], commands, vec![renew]].concat(), std::mem::replace(&mut part.started, true))
            .await
    }

    /// Groups are not compared, so a stream that has some is copied even if its entries are equal.
    async fn has_groups(&self, index: Index, kind: Kind) -> Result<bool, Failure> {
        let groups = || async { self.source.stream_info(&[b"GROUPS", self.key(index)]).await };
        Ok(kind == Kind::Stream && groups().await?.list().is_none_or(|groups| !groups.is_empty()))
    }

    async fn copy_ids_and_groups(&self, key: &[u8], part: &mut Part) -> Result<(), Stop> {
        // A stream or a group that goes meanwhile is an error of XINFO.
        let unreadable = |reply: &Reply| match reply.complaint() {
            error if error.contains("no such key") || error.starts_with("NOGROUP") => at_source(Fault::Changed),
            _ => at_source(Fault::of(reply)),
        };
        let info = self.source.stream_info(&[b"STREAM", key]).await?;
        self.add_to(part, stream::set_ids(&part.name, &info).ok_or_else(|| unreadable(&info))?).await?;
        let (groups, count) = (self.source.stream_info(&[b"GROUPS", key]).await?, self.session.settings.page_items());
        for group in groups.list().ok_or_else(|| unreadable(&groups))? {
            let name = stream::word_for("name", group).ok_or_else(|| unreadable(group))?;
            let consumers = self.source.stream_info(&[b"CONSUMERS", key, &name]).await?;
            let commands = stream::create_group(&part.name, group, &consumers).ok_or_else(|| unreadable(&consumers))?;
            self.add_to(part, commands).await?;
            let mut from = Some(Bytes::from("-"));
            while let Some(start) = from {
                let call = Call::new("XPENDING", &[key, &name, &start, b"+", count.to_string().as_bytes()]);
                let page = self.session.source.run_one(self.source.database, call).await?;
                let claim = |pending| stream::claim(&part.name, &name, pending);
                let claims = page.list().and_then(|pending| pending.iter().map(claim).collect::<Option<Vec<_>>>());
                let (claims, ids): (Vec<_>, Vec<_>) = claims.ok_or_else(|| unreadable(&page))?.into_iter().unzip();
                from = ids.get(count - 1).map(|last| stream::after(last));
                self.add_to(part, claims).await?;
            }
        }
        Ok(())
    }

    /// The target may evict the part. If it must be there, the first command's reply shows whether it was.
    async fn write(&self, commands: Vec<Call>, must_exist: bool) -> Result<(), Stop> {
        let reply = self.session.target.run_one(self.target.database, Call::transaction(commands)).await?;
        let lost = || Stop::Refused("evicted while being copied");
        match reply.list() {
            Some([Reply::Integer(0), ..]) if must_exist => Err(lost()),
            Some(_) => Ok(()),
            None if reply.complaint().contains("no such key") => Err(lost()),
            None => Err(Stop::Key(Side::Target, Fault::of(&reply))),
        }
    }
}

/// At least one member.
fn step_length(members: &[Member], most: usize) -> usize {
    let mut bytes = 0;
    let fits = |member: &&Member| {
        bytes += member.size();
        bytes <= STEP_BYTES
    };
    members.iter().take(most).take_while(fits).count().max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_is_in_its_keys_slot() {
        for key in ["", "a", "{user}:1", "{}a}", "}{"] {
            assert_eq!(Slot::of(&part_name(key.as_bytes(), "1")), Slot::of(key.as_bytes()));
        }
    }

    #[test]
    fn steps_are_bounded_in_members_and_bytes() {
        let members = |bytes| Member::all(Kind::Set, vec![Bytes::from(vec![0; bytes]); 10]);
        assert_eq!(step_length(&members(1), 7), 7);
        assert_eq!(step_length(&members(STEP_BYTES / 3), 7), 3);
        assert_eq!(step_length(&members(STEP_BYTES + 1), 7), 1);
    }
}
