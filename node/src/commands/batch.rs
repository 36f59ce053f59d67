//! Requests that share one buffer, each with its command looked up and its keys hashed.

use std::{ops::Range, sync::Arc};

use ringcache_store::{Key, Place, Store};
use ringcache_topology::Slot;

use super::{Command, CommandError, KeyUse, Keys, Subject, internal, items, keys::CopyOptions, sort, table};
use crate::{
    limits::{MAX_KEY_BYTES, WINDOW_REQUESTS},
    memcached::{Framed, Framer, Local},
    resp::{Span, parse_integer},
};

/// One word of a request.
#[derive(Clone, Copy, Debug, Default)]
pub struct Arg {
    pub span: Span,
    /// Set for keys only.
    place: Place,
}

impl Arg {
    /// The word that is a batch's [long string](Batch::long_string).
    pub fn apart(len: usize) -> Self {
        Span { start: APART, len: len as u32 }.into()
    }

    #[inline]
    pub fn is_apart(self) -> bool {
        self.span.start == APART
    }
}

/// Beyond the end of any buffer.
const APART: u32 = u32::MAX;

/// What the words of a batch lie in.
#[derive(Clone, Copy)]
struct Text<'a> {
    bytes: &'a [u8],
    long_string: &'a Option<Arc<Vec<u8>>>,
}

impl<'a> Text<'a> {
    #[inline(always)]
    fn of(self, Arg { span, .. }: Arg) -> &'a [u8] {
        let start = span.start as usize;
        self.bytes.get(start..start + span.len as usize).unwrap_or_else(|| self.apart())
    }

    #[cold]
    fn apart(self) -> &'a [u8] {
        self.long_string.as_ref().expect("a word that is not in the buffer is the long string")
    }
}

impl From<Span> for Arg {
    #[inline]
    fn from(span: Span) -> Self {
        Self { span, place: Place::default() }
    }
}

/// Who wrote a request. Only nodes may use the [internal] commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    Node,
}

/// Requests in their order, with the bytes that they are made of.
#[derive(Default)]
pub struct Batch {
    pub bytes: Vec<u8>,
    /// One word that was read into an allocation of its own, so that the store can keep it there.
    pub long_string: Option<Arc<Vec<u8>>>,
    /// The arguments of all requests, and then of one that is not yet complete.
    pub args: Vec<Arg>,
    /// The database of the requests that are added from now on.
    pub database: u8,
    rows: Vec<Row>,
    /// The command that was found last, and for how many words from whom. A pipeline mostly repeats itself.
    last_lookup: Option<(&'static Command, (usize, Origin))>,
}

#[derive(Clone, Copy)]
struct Row {
    command: &'static Command,
    /// Where the request's arguments end.
    end: u32,
    /// The key's slot, if the command has one key and stays in its database. Otherwise [`NO_SLOT`].
    slot: u16,
    database: u8,
}

const NO_SLOT: u16 = u16::MAX;

impl Batch {
    /// One request in database 0 that a node makes up itself.
    pub fn internal<'w>(words: impl IntoIterator<Item = &'w [u8]>, store: &Store) -> Self {
        let mut batch = Self::default();
        batch.push(words, store, Origin::Node);
        batch
    }

    /// With room for about this many bytes of small requests.
    pub fn with_capacity(bytes: usize) -> Self {
        Self::over(Vec::with_capacity(bytes))
    }

    /// For the requests that are in a buffer, or are going to be.
    pub fn over(bytes: Vec<u8>) -> Self {
        let words = (bytes.capacity() / 12).min(512);
        Self {
            bytes,
            long_string: None,
            args: Vec::with_capacity(words),
            database: 0,
            rows: Vec::with_capacity(words / 2),
            last_lookup: None,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    #[inline]
    fn text(&self) -> Text<'_> {
        Text { bytes: &self.bytes, long_string: &self.long_string }
    }

    #[inline]
    fn args_before(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(0, |previous| self.rows[previous].end as usize)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Request<'_> {
        let Row { command, end, database, .. } = self.rows[index];
        Request { command, database, text: self.text(), args: &self.args[self.args_before(index)..end as usize] }
    }

    /// The commands of these requests, at less cost than the requests themselves.
    #[inline]
    pub fn commands(&self, requests: Range<usize>) -> impl Iterator<Item = &'static Command> {
        self.rows[requests].iter().map(|row| row.command)
    }

    /// The slots of these requests, up to the first that does not simply have one key.
    #[inline]
    pub fn single_slots(&self, requests: Range<usize>) -> impl Iterator<Item = Slot> {
        self.rows[requests].iter().map_while(|row| Slot::new(row.slot))
    }

    /// The command of each run of equal ones among these requests, and the run's length.
    #[inline]
    pub fn command_runs(&self, requests: Range<usize>) -> impl Iterator<Item = (&'static Command, usize)> {
        self.rows[requests].chunk_by(|a, b| std::ptr::eq(a.command, b.command)).map(|run| (run[0].command, run.len()))
    }

    pub fn iter(&self) -> impl Iterator<Item = Request<'_>> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// Adds a copy of a request. Returns its index.
    #[inline]
    pub fn push<'w>(&mut self, words: impl IntoIterator<Item = &'w [u8]>, store: &Store, origin: Origin) -> usize {
        for word in words {
            self.args.push(Span { start: self.bytes.len() as u32, len: word.len() as u32 }.into());
            self.bytes.extend_from_slice(word);
        }
        let index = self.len();
        self.finish_request(store, origin);
        index
    }

    /// Makes a request of the arguments that were added since the last one, unless there are none.
    #[inline]
    pub fn finish_request(&mut self, store: &Store, origin: Origin) {
        let first = self.args_before(self.len());
        let Some(name) = self.args.get(first) else { return };
        let (name, words) = (self.text().of(*name), self.args.len() - first);
        let command = match self.last_lookup {
            Some((command, asked)) if asked == (words, origin) && is_named(command, name) => command,
            _ => table::lookup(name, words, origin),
        };
        self.last_lookup = Some((command, (words, origin)));
        let row = self.place_keys(command, first..self.args.len(), store);
        self.rows.push(row);
    }

    /// Adds a window of memcached's requests from the buffer. It ends early at one that is about no item, and gives that.
    #[inline]
    pub fn frame_items(&mut self, framer: &mut Framer, store: &Store) -> Option<Local> {
        while self.len() < WINDOW_REQUESTS {
            let (command, mut words) = match framer.next(&mut self.bytes)? {
                Framed::Item(class, words) => (table::for_memcached(class), words.map(Arg::from)),
                Framed::Local(local) => return Some(local),
            };
            if let Some(long) = self.long_string.as_ref().filter(|_| self.is_empty()) {
                words[items::DATA] = Arg::apart(long.len());
            }
            let count = words.iter().rposition(|word| word.span.len > 0).map_or(0, |last| last + 1);
            self.args.extend_from_slice(&words[..count.max(command.arity.unsigned_abs().into())]);
            self.finish_as(command, store);
        }
        None
    }

    /// Like [`Batch::finish_request`], for a command that its first word does not name.
    #[inline]
    pub fn finish_as(&mut self, command: &'static Command, store: &Store) {
        let row = self.place_keys(command, self.args_before(self.len())..self.args.len(), store);
        self.rows.push(row);
    }

    /// Puts the requests from `first` on, and those that are added later, in another database.
    pub fn select(&mut self, first: usize, database: u8, store: &Store) {
        self.database = database;
        for index in first..self.len() {
            let Row { command, end, .. } = self.rows[index];
            self.rows[index] = self.place_keys(command, self.args_before(index)..end as usize, store);
        }
    }

    #[inline(always)]
    fn place_keys(&mut self, mut command: &'static Command, args: Range<usize>, store: &Store) -> Row {
        let (end, args) = (args.end as u32, &mut self.args[args]);
        let text = Text { bytes: &self.bytes, long_string: &self.long_string };
        if let (Keys::One, [_, key, ..]) = (command.keys, &mut *args)
            && key.span.len as usize <= MAX_KEY_BYTES
            && command.key_use != KeyUse::Sort
        {
            key.place = store.place(text.of(*key)).in_db(self.database);
            store.prefetch_index(key.place);
            let slot = if command.crosses_databases() { NO_SLOT } else { key.place.slot() };
            return Row { command, end, slot, database: self.database };
        }
        for index in command.keys.positions(args.len(), |at| text.of(args[at])) {
            let arg = &mut args[index];
            if arg.span.len as usize > MAX_KEY_BYTES {
                command = &table::KEY_TOO_LONG;
                break;
            }
            arg.place = store.place(text.of(*arg)).in_db(self.database);
            store.prefetch_index(arg.place);
        }
        let words = || args.iter().map(|arg| text.of(*arg));
        command = match command.key_use {
            KeyUse::Sort if sort::has_patterns(words()) => &table::SORT_BY_KEYS[usize::from(command.writes())],
            KeyUse::Measure if args.len() == 2 => &table::MEMORY_OF_SERVER,
            KeyUse::CopyToKey | KeyUse::CopyToDatabase => place_copy(command, args, text),
            _ => command,
        };
        Row { command, end, slot: NO_SLOT, database: self.database }
    }

    /// Forgets the complete requests. Their bytes stay.
    pub fn drop_requests(&mut self) {
        self.args.drain(..self.args_before(self.len()));
        self.rows.clear();
    }

    /// Where the name of a known command is in the buffer.
    pub fn start_of(&self, index: usize) -> usize {
        self.args[self.args_before(index)].span.start as usize
    }

    /// Frees the words of the requests before `index`, and all spare room. The other requests keep their indices. Returns
    /// how many bytes have gone from the front of the buffer.
    pub fn shrink_to_request(&mut self, index: usize) -> usize {
        let (words, bytes) = (self.args_before(index), self.start_of(index) as u32);
        self.long_string.take_if(|_| index > 0);
        self.args = self.args[words..].to_vec();
        self.args.iter_mut().filter(|arg| !arg.is_apart()).for_each(|arg| arg.span.start -= bytes);
        self.rows.iter_mut().for_each(|row| row.end = row.end.saturating_sub(words as u32));
        self.rows.shrink_to_fit();
        self.bytes = self.bytes[bytes as usize..].to_vec();
        bytes as usize
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity() + (self.args.capacity() + self.rows.capacity()) * size_of::<Arg>()
    }
}

/// For data commands alone, since a refusal's name is not the one that was asked for.
#[inline]
fn is_named(command: &Command, name: &[u8]) -> bool {
    // The table's names are in lower case, and a letter differs from its capital in this one bit.
    let is_same = |(&known, &given): (&u8, &u8)| known == given || known ^ given == 0x20 && known >= b'a';
    matches!(command.action, super::Action::Data(_))
        && command.name.len() == name.len()
        && command.name.as_bytes().iter().zip(name).all(is_same)
}

/// `COPY` may name a database for its second key.
#[inline(never)]
fn place_copy(command: &'static Command, args: &mut [Arg], text: Text<'_>) -> &'static Command {
    let options = CopyOptions::parse(args[3..].iter().map(|it| text.of(*it)));
    let Ok(CopyOptions { database: Some(database), .. }) = options else { return command };
    args[2].place = args[2].place.in_db(database);
    if database == 0 { command } else { &table::COPY_TO_DATABASE }
}

/// A command's name and arguments. Their number fits its arity.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Command,
    pub database: u8,
    text: Text<'a>,
    args: &'a [Arg],
}

impl<'a> Request<'a> {
    /// Starts to load the memory that these requests will use.
    #[inline]
    pub fn prefetch(requests: impl Iterator<Item = Self> + Clone, store: &Store) {
        if requests.clone().all(|request| matches!(request.command.keys, Keys::One)) {
            store.prefetch(requests.map(|request| request.args[1].place));
        } else {
            store.prefetch(requests.flat_map(|request| request.keys().map(|key| key.place)));
        }
    }

    /// The number of words, with the name.
    #[inline]
    pub fn words(self) -> usize {
        self.args.len()
    }

    #[inline]
    pub fn arg(self, index: usize) -> &'a [u8] {
        self.text.of(self.args[index])
    }

    /// The same word, if it is in an allocation that the store can keep.
    #[inline]
    pub fn long_string(self, index: usize) -> Option<&'a Arc<Vec<u8>>> {
        self.args[index].is_apart().then_some(self.text.long_string.as_ref())?
    }

    #[inline]
    pub fn args_from(self, index: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone {
        self.args.get(index..).unwrap_or_default().iter().map(move |arg| self.text.of(*arg))
    }

    pub fn integer(self, index: usize) -> Result<i64, CommandError> {
        parse_integer(self.arg(index)).ok_or(CommandError::NOT_INTEGER)
    }

    /// Redis finds a key without its value only when the command runs, which shows in a transaction.
    pub fn check_pairs(self) -> Result<(), CommandError> {
        let unpaired = matches!(self.command.keys, Keys::Many { step: 2, .. }) && self.words().is_multiple_of(2);
        if unpaired { Err(CommandError::arity(self.command.name)) } else { Ok(()) }
    }

    /// An argument in upper case, to match against keywords. One too long to be a keyword comes back empty.
    pub fn keyword(self, index: usize) -> Keyword {
        Keyword::from(self.arg(index))
    }

    pub fn has_subcommand(self, subcommand: &[u8]) -> bool {
        self.words() > 1 && self.arg(1).eq_ignore_ascii_case(subcommand)
    }

    /// Whether it is this subcommand of the command that is about `subject`.
    pub fn is_subcommand(self, subject: Subject, subcommand: &[u8]) -> bool {
        self.command.subject == subject && self.has_subcommand(subcommand)
    }

    #[inline]
    pub fn key(self, index: usize) -> Key<'a> {
        Key { bytes: self.arg(index), place: self.args[index].place }
    }

    #[inline(always)]
    pub fn keys(self) -> impl Iterator<Item = Key<'a>> + Clone {
        self.key_positions().map(move |index| self.key(index))
    }

    /// The same as going through [`Request::keys`], with a shorter way for the commands that have one.
    #[inline(always)]
    pub fn for_each_key(self, mut visit: impl FnMut(Key<'a>)) {
        if matches!(self.command.keys, Keys::One) { visit(self.key(1)) } else { self.keys().for_each(visit) }
    }

    /// The indices of the words that are keys.
    #[inline(always)]
    pub fn key_positions(self) -> impl Iterator<Item = usize> + Clone {
        self.command.keys.positions(self.args.len(), move |at| self.arg(at))
    }

    /// The slots that must be served and locked for the request to run.
    #[inline]
    pub fn slots(self) -> impl Iterator<Item = Slot> + Clone {
        let set = if self.command.keys == Keys::Slots { self.arg(1) } else { &[] };
        self.keys().map(|key| Slot::wrapping(key.place.slot())).chain(internal::decode_slots(set))
    }

    /// The words as places in the buffer, from which [`Request::with_args`] makes other requests without a copy.
    pub fn args(self) -> &'a [Arg] {
        self.args
    }

    /// The same command with some of its words, or with other words of the same batch.
    pub fn with_args<'b>(self, args: &'b [Arg]) -> Request<'b>
    where
        'a: 'b,
    {
        Request { args, ..self }
    }
}

/// A short argument in upper case.
pub struct Keyword {
    bytes: [u8; 24],
    len: usize,
}

impl From<&[u8]> for Keyword {
    #[inline]
    fn from(word: &[u8]) -> Self {
        let mut bytes = [0; 24];
        let len = if word.len() <= bytes.len() { word.len() } else { 0 };
        bytes[..len].copy_from_slice(&word[..len]);
        bytes.make_ascii_uppercase();
        Self { bytes, len }
    }
}

impl Keyword {
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
