//! A change to one key as bytes, for all that the first release's four effects cannot say. Numbers are big-endian, and
//! `sized` is a 32-bit length and that many bytes.
//!
//! ```text
//! 1 put           deadline:u64  value:sized
//! 2 set deadline  deadline:u64
//! 3 remove
//! 4 write         offset:u32  bytes:sized
//! 5 create        deadline:u64  members
//! 6 finish        deadline:u64
//! 7 members       members
//! 8 trim          first:u64  last:u64
//! 9 copy of       database:u8  key:sized
//! 10 put item     deadline:u64  tag  value:sized
//! 11 retag        tag
//!
//! tag             cas:u64  flags:u32  freshness:u8
//! members         kind:u8  action:u8  records:sized       the records are in the store's encoding
//! ```

use bytes::{Buf, BufMut};
use ringcache_store::{
    Action, Change, DATABASES, Deadline, Freshness, Kind, MAX_KEY_BYTES, MAX_VALUE_BYTES, Members, Tag,
};

use super::sized::{put_sized, take_sized};

const PUT: u8 = 1;
const SET_DEADLINE: u8 = 2;
const REMOVE: u8 = 3;
const WRITE: u8 = 4;
const CREATE: u8 = 5;
const FINISH: u8 = 6;
const MEMBERS: u8 = 7;
const TRIM: u8 = 8;
const COPY_OF: u8 = 9;
const PUT_ITEM: u8 = 10;
const RETAG: u8 = 11;

pub fn encode(change: Change<'_>, out: &mut Vec<u8>) {
    let mut begin = |code: u8, numbers: &[u64]| {
        out.push(code);
        numbers.iter().for_each(|&number| out.put_u64(number));
    };
    match change {
        Change::Put { value, deadline, tag } => {
            begin(if tag.is_some() { PUT_ITEM } else { PUT }, &[deadline.0]);
            tag.into_iter().for_each(|tag| put_tag(out, tag));
            put_sized(out, value);
        }
        Change::Retag(tag) => {
            begin(RETAG, &[]);
            put_tag(out, tag);
        }
        Change::SetDeadline(deadline) => begin(SET_DEADLINE, &[deadline.0]),
        Change::Remove => begin(REMOVE, &[]),
        Change::Write { offset, bytes } => {
            begin(WRITE, &[]);
            out.put_u32(offset);
            put_sized(out, bytes);
        }
        Change::Create { members, deadline } => {
            begin(CREATE, &[deadline.0]);
            put_members(out, members);
        }
        Change::Finish(deadline) => begin(FINISH, &[deadline.0]),
        Change::Members(members) => {
            begin(MEMBERS, &[]);
            put_members(out, members);
        }
        Change::Trim { first, last } => begin(TRIM, &[first, last]),
        Change::CopyOf { db, key } => {
            begin(COPY_OF, &[]);
            out.push(db);
            put_sized(out, key);
        }
    }
}

fn put_tag(out: &mut Vec<u8>, tag: Tag) {
    out.put_u64(tag.cas);
    out.put_u32(tag.flags);
    out.push(tag.freshness as u8);
}

fn take_tag(input: &mut &[u8]) -> Option<Tag> {
    let (cas, flags) = (input.try_get_u64().ok()?, input.try_get_u32().ok()?);
    Some(Tag { cas, flags, freshness: *Freshness::ALL.get(usize::from(input.try_get_u8().ok()?))? })
}

fn put_members(out: &mut Vec<u8>, members: Members<'_>) {
    out.extend([members.kind() as u8, members.action() as u8]);
    put_sized(out, members.bytes());
}

/// Takes what [`encode`] wrote off the front.
pub fn take<'a>(input: &mut &'a [u8]) -> Option<Change<'a>> {
    Some(match input.try_get_u8().ok()? {
        PUT => Change::Put { deadline: take_deadline(input)?, tag: None, value: take_value(input)? },
        PUT_ITEM => {
            Change::Put { deadline: take_deadline(input)?, tag: Some(take_tag(input)?), value: take_value(input)? }
        }
        RETAG => Change::Retag(take_tag(input)?),
        SET_DEADLINE => Change::SetDeadline(take_deadline(input)?),
        REMOVE => Change::Remove,
        WRITE => {
            let (offset, bytes) = (input.try_get_u32().ok()?, take_value(input)?);
            (offset as usize <= MAX_VALUE_BYTES - bytes.len()).then_some(Change::Write { offset, bytes })?
        }
        CREATE => Change::Create {
            deadline: take_deadline(input)?,
            members: take_members(input).filter(|members| members.action() == Action::Put)?,
        },
        FINISH => Change::Finish(take_deadline(input)?),
        MEMBERS => Change::Members(take_members(input)?),
        TRIM => Change::Trim { first: input.try_get_u64().ok()?, last: input.try_get_u64().ok()? },
        COPY_OF => Change::CopyOf { db: take_db(input)?, key: take_key(input)? },
        _ => return None,
    })
}

fn take_members<'a>(input: &mut &'a [u8]) -> Option<Members<'a>> {
    let kind = *Kind::ALL.get(usize::from(input.try_get_u8().ok()?))?;
    let action = *Action::ALL.get(usize::from(input.try_get_u8().ok()?))?;
    Members::parse(kind, action, take_sized(input)?)
}

pub fn take_db(input: &mut &[u8]) -> Option<u8> {
    input.try_get_u8().ok().filter(|&db| db < DATABASES)
}

#[inline]
pub fn take_key<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    take_sized(input).filter(|key| key.len() <= MAX_KEY_BYTES)
}

#[inline]
pub fn take_value<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    take_sized(input).filter(|value| value.len() <= MAX_VALUE_BYTES)
}

#[inline]
pub fn take_deadline(input: &mut &[u8]) -> Option<Deadline> {
    input.try_get_u64().ok().map(Deadline)
}
