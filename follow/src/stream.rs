//! What a stream has beside its entries, and the commands that give it to a copy.

use bytes::Bytes;

use crate::wire::{Call, Reply};

/// A group that is made only because that makes an empty stream.
const SCAFFOLD: &[u8] = b"ringcache:follow";

/// An entry's names and values as one string, each after its length.
pub fn pack(words: &[Bytes]) -> Bytes {
    words.iter().flat_map(|word| (word.len() as u32).to_le_bytes().into_iter().chain(word.iter().copied())).collect()
}

pub fn unpack(mut packed: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = packed.split_first_chunk()?;
        let (word, rest) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        packed = rest;
        Some(word)
    })
}

/// A value in a reply of `XINFO`, as a word for another command.
pub fn word_for(name: &str, info: &Reply) -> Option<Bytes> {
    let [_, value] = info.list()?.as_chunks().0.iter().find(|[key, _]| key.text() == Some(name))?;
    word(value)
}

fn word(reply: &Reply) -> Option<Bytes> {
    reply.bytes().cloned().or_else(|| Some(reply.integer()?.to_string().into()))
}

/// These options came with Redis 7, so they are given only if the source has told their values.
fn with_options(name: &str, words: &[&[u8]], info: &Reply, options: &[(&str, &str)]) -> Call {
    let given: Vec<_> = options.iter().filter_map(|(option, field)| Some((option, word_for(field, info)?))).collect();
    let given = given.iter().flat_map(|(option, value)| [option.as_bytes(), value]);
    Call::new(name, &words.iter().copied().chain(given).collect::<Vec<_>>())
}

/// From `XINFO STREAM`. They make the stream if it has no entries.
pub fn set_ids(key: &[u8], info: &Reply) -> Option<Vec<Call>> {
    let options = [("ENTRIESADDED", "entries-added"), ("MAXDELETEDID", "max-deleted-entry-id")];
    Some(vec![
        Call::new("XGROUP", &[b"CREATE", key, SCAFFOLD, b"0", b"MKSTREAM"]),
        Call::new("XGROUP", &[b"DESTROY", key, SCAFFOLD]),
        with_options("XSETID", &[key, &word_for("last-generated-id", info)?], info, &options),
    ])
}

/// From one item of `XINFO GROUPS`, and the group's `XINFO CONSUMERS`.
pub fn create_group(key: &[u8], info: &Reply, consumers: &Reply) -> Option<Vec<Call>> {
    let (name, last_id) = (word_for("name", info)?, word_for("last-delivered-id", info)?);
    let create = with_options("XGROUP", &[b"CREATE", key, &name, &last_id], info, &[("ENTRIESREAD", "entries-read")]);
    let add = |consumer| Some(Call::new("XGROUP", &[b"CREATECONSUMER", key, &name, &word_for("name", consumer)?]));
    [Some(create)].into_iter().chain(consumers.list()?.iter().map(add)).collect()
}

/// From one item of `XPENDING`. Also gives its id.
pub fn claim(key: &[u8], group: &[u8], pending: &Reply) -> Option<(Call, Bytes)> {
    let [id, consumer, idle_ms, deliveries] = pending.list()?.as_array::<4>()?.each_ref().map(word);
    let (id, consumer, idle_ms, deliveries) = (id?, consumer?, idle_ms?, deliveries?);
    let words: [&[u8]; 11] =
        [key, group, &consumer, b"0", &id, b"IDLE", &idle_ms, b"RETRYCOUNT", &deliveries, b"FORCE", b"JUSTID"];
    Some((Call::new("XCLAIM", &words), id))
}

/// The start of a range that leaves this id out.
pub fn after(id: &[u8]) -> Bytes {
    [b"(", id].concat().into()
}
