//! What follows the key in an entry, and reading a value of any kind from it.
//!
//! A short string in database 0 is just its bytes. Any other value is described first:
//!
//! ```text
//! descriptor:u8  [tag | first field deadline:u64]  then the value's bytes, or  external number:u32  footprint:u64
//! ```
//!
//! From its lowest bit, the descriptor has the database (4 bits), the form (3 bits) and `EXTERNAL`. The bytes of a
//! [compressed](crate::compression) string begin with the number of its dictionary.

use std::{borrow::Cow, sync::Arc};

use smallvec::SmallVec;

use crate::{
    Collection, Deadline, Dictionary, Entry, Hash, Key, Kind, SHARED_STRING_BYTES, Tag, WrongKind,
    collection::{Body, Contents, integers},
    dictionary::Compressed,
    entry::{DESCRIBED, EXTENDED, Payload},
    footprint_bytes,
    tag::{self, TAG_BYTES},
    value::{External, Externals, Value},
};

const DB_MASK: u8 = 0x0F;
const FORM_SHIFT: u32 = 4;
/// The form of a set of integers. The lower forms are the numbers of the kinds. A stream has this one too, and is told
/// apart by being external.
const INTEGERS: u8 = Kind::Stream as u8;
const COMPRESSED: u8 = INTEGERS + 1;
/// A hash whose names are in a [shape](crate::collection::shapes).
const SHAPED: u8 = COMPRESSED + 1;
const EXTERNAL: u8 = 0x80;
/// What follows the key of a large collection, at most.
const INDEX_PREFIX_BYTES: usize = 24;

/// A value that is ready to go into an entry. If it is external, compressed or shaped, it has been counted, and must be stored.
pub(crate) struct Prepared<'a> {
    flags: u64,
    prefix: SmallVec<[u8; 32]>,
    bytes: Cow<'a, [u8]>,
    pub footprint_bytes: u64,
}

impl<'a> Prepared<'a> {
    pub fn new(
        key: Key<'_>,
        value: Value<'a>,
        dictionary: Option<&Arc<Dictionary>>,
        externals: &mut Externals,
    ) -> Self {
        let (mut dictionary_number, tag) = (None, value.tag());
        let (mut form, mut first_deadline) = (Kind::String as u8, Deadline::NEVER);
        if let Value::Collection(contents) = &value {
            (form, first_deadline) = (contents.kind as u8, contents.first_deadline());
        }
        let placed = match value {
            Value::String(bytes, _)
                if let Some(dictionary) = dictionary
                    && let Some((other, compressed)) = externals.dictionaries.compress(dictionary, &bytes) =>
            {
                let dictionary = other.as_ref().unwrap_or(dictionary);
                (form, dictionary_number) =
                    (COMPRESSED, Some(externals.dictionaries.add(dictionary, Compressed(&compressed))));
                Ok(compressed.into())
            }
            Value::String(bytes, _) if bytes.len() < SHARED_STRING_BYTES => Ok(bytes),
            Value::String(bytes, _) => Err(External::String(Arc::new(bytes.into_owned()))),
            Value::SharedString(bytes, _) => Err(External::String(bytes)),
            Value::Collection(Contents { body: Body::Indexed(index), .. }) => Err(External::Index(index.into_owned())),
            Value::Collection(Contents { body: Body::Packed(bytes), kind: Kind::Hash, .. }) => {
                Ok(externals.shapes.add(key.place, &bytes).inspect(|_| form = SHAPED).map_or(bytes, Cow::Owned))
            }
            Value::Collection(Contents { body: Body::Packed(bytes), kind, .. }) => {
                let integers = (kind == Kind::Set).then(|| integers::pack(&bytes)).flatten();
                Ok(integers.inspect(|_| form = INTEGERS).map_or(bytes, Cow::Owned))
            }
        };
        let descriptor = key.db() | form << FORM_SHIFT | if placed.is_err() { EXTERNAL } else { 0 };
        let (mut flags, mut prefix) = (0, SmallVec::new());
        if descriptor != 0 || tag.is_some() {
            flags |= DESCRIBED;
            prefix.push(descriptor);
        }
        if let Some(tag) = tag {
            flags |= EXTENDED;
            prefix.extend_from_slice(&tag.encode());
        }
        prefix.extend(dictionary_number);
        if first_deadline != Deadline::NEVER {
            flags |= EXTENDED;
            prefix.extend_from_slice(&first_deadline.0.to_ne_bytes());
        }
        let footprint_bytes = match &placed {
            Ok(bytes) => footprint_bytes(key.bytes.len(), prefix.len() + bytes.len()),
            Err(External::String(bytes)) => footprint_bytes(key.bytes.len(), bytes.capacity()),
            Err(External::Index(index)) => footprint_bytes(key.bytes.len(), INDEX_PREFIX_BYTES) + index.bytes(),
        };
        let bytes = placed.unwrap_or_else(|external| {
            prefix.extend_from_slice(&externals.add(external).to_ne_bytes());
            prefix.extend_from_slice(&footprint_bytes.to_ne_bytes());
            Cow::Borrowed(&[])
        });
        Self { flags, prefix, bytes, footprint_bytes }
    }

    pub fn payload(&self) -> Payload<'_> {
        Payload { flags: self.flags, prefix: &self.prefix, bytes: &self.bytes }
    }
}

fn array_at<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("a whole descriptor")
}

impl<'a> Entry<'a> {
    #[inline(always)]
    fn descriptor(self) -> u8 {
        if self.has(DESCRIBED) { self.first_payload_byte() } else { 0 }
    }

    #[inline]
    fn form(self) -> u8 {
        (self.descriptor() & !EXTERNAL) >> FORM_SHIFT
    }

    #[inline]
    fn body(self) -> &'a [u8] {
        let extension_bytes =
            if self.is_tagged() { TAG_BYTES } else { usize::from(self.has(EXTENDED)) * size_of::<u64>() };
        &self.payload()[usize::from(self.has(DESCRIBED)) + extension_bytes..]
    }

    #[inline]
    pub(crate) fn is_tagged(self) -> bool {
        self.has(EXTENDED) && matches!(self.form(), 0 | COMPRESSED)
    }

    #[inline]
    fn encoded_tag(self) -> Option<&'a [u8; TAG_BYTES]> {
        self.is_tagged().then(|| self.payload()[1..].first_chunk())?
    }

    #[inline]
    pub fn tag(self) -> Option<Tag> {
        self.encoded_tag().map(Tag::decode)
    }

    /// Whether this store has been asked to [fetch](crate::Txn::fetch) the string since it was given its tag.
    #[inline]
    pub fn was_fetched(self) -> bool {
        self.encoded_tag().is_some_and(tag::is_fetched)
    }

    #[inline]
    pub fn db(self) -> u8 {
        self.descriptor() & DB_MASK
    }

    #[inline]
    pub fn kind(self) -> Kind {
        match self.form() {
            INTEGERS if self.is_packed() => Kind::Set,
            SHAPED => Kind::Hash,
            form => *Kind::ALL.get(usize::from(form)).unwrap_or(&Kind::String),
        }
    }

    /// A string's bytes. It is empty for a collection.
    #[inline]
    pub fn value(self) -> Cow<'a, [u8]> {
        self.string().unwrap_or_default()
    }

    /// The length of [`Entry::value`], which is known without decompressing it.
    #[inline]
    pub fn value_len(self) -> usize {
        self.string_len().unwrap_or(0)
    }

    /// A string's bytes. They are borrowed unless it is held compressed.
    #[inline]
    pub fn string(self) -> Result<Cow<'a, [u8]>, WrongKind> {
        if self.has(DESCRIBED) { self.described_string() } else { Ok(self.payload().into()) }
    }

    /// The length of [`Entry::string`], which is known without decompressing it.
    #[inline]
    pub fn string_len(self) -> Result<usize, WrongKind> {
        self.compressed().map_or_else(|| self.string().map(|string| string.len()), |(_, it)| Ok(it.plain_len()))
    }

    #[inline]
    fn described_string(self) -> Result<Cow<'a, [u8]>, WrongKind> {
        match (self.external(), self.compressed()) {
            (Some(External::String(bytes)), _) => Ok(bytes.as_slice().into()),
            (_, Some((number, value))) => Ok(value.decompress(self.externals.dictionaries.get(number)).into()),
            (None, None) if self.kind() == Kind::String => Ok(self.body().into()),
            _ => Err(WrongKind),
        }
    }

    /// If the value is held compressed, that and the number of its dictionary.
    #[inline]
    pub(crate) fn compressed(self) -> Option<(u8, Compressed<'a>)> {
        (self.form() == COMPRESSED).then(|| (self.body()[0], Compressed(&self.body()[1..])))
    }

    pub(crate) fn dictionary(self) -> Option<&'a Arc<Dictionary>> {
        self.compressed().map(|(number, _)| self.externals.dictionaries.get(number))
    }

    /// A long string's bytes, to keep after the lock is released. Every string of [`SHARED_STRING_BYTES`] or more
    /// that was stored whole has them.
    #[inline]
    pub fn shared_value(self) -> Option<Arc<Vec<u8>>> {
        match self.external()? {
            External::String(bytes) => Some(bytes.clone()),
            External::Index(_) => None,
        }
    }

    /// A view of the collection. A hash's fields are judged at `now_ms`.
    pub fn collection<C: Collection>(self, now_ms: u64) -> Result<C::View<'a>, WrongKind> {
        self.contents(now_ms).filter(|contents| contents.kind == C::KIND).map(C::view).ok_or(WrongKind)
    }

    /// Shows the value of one field of a hash, at less cost than a view of the whole.
    #[inline]
    pub fn with_field<T>(
        self,
        name: &[u8],
        now_ms: u64,
        show: impl FnOnce(Option<&[u8]>) -> T,
    ) -> Result<T, WrongKind> {
        Ok(match self.shaped() {
            Some(packed) => show(self.externals.shapes.find(packed, name).map(|value| &packed[value])),
            None => show(self.collection::<Hash>(now_ms)?.get(name).map(|field| field.value)),
        })
    }

    /// What follows the descriptor, if it is a hash with a shape.
    #[inline]
    pub(crate) fn shaped(self) -> Option<&'a [u8]> {
        (self.form() == SHAPED).then(|| self.body())
    }

    /// The number of a collection's members at `now_ms`, and zero for a string.
    pub fn members(self, now_ms: u64) -> usize {
        self.contents(now_ms).map_or(0, |contents| contents.len())
    }

    /// Whether the value is in the entry's own allocation.
    #[inline]
    pub fn is_packed(self) -> bool {
        self.descriptor() & EXTERNAL == 0
    }

    pub(crate) fn contents(self, now_ms: u64) -> Option<Contents<'a>> {
        let kind = Some(self.kind()).filter(|&kind| kind != Kind::String)?;
        let body = match self.external() {
            Some(External::Index(index)) => Body::Indexed(Cow::Borrowed(index)),
            _ if self.form() == INTEGERS => Body::Packed(Cow::Owned(integers::unpack(self.body()))),
            _ if self.form() == SHAPED => Body::Packed(Cow::Owned(self.externals.shapes.unpack(self.body()))),
            _ => Body::Packed(Cow::Borrowed(self.body())),
        };
        Some(Contents { kind, body, now_ms })
    }

    pub(crate) fn to_value(self, now_ms: u64) -> Value<'a> {
        let shared = || self.shared_value().map(|bytes| Value::SharedString(bytes, self.tag()));
        let packed = || Value::String(self.value(), self.tag());
        self.contents(now_ms).map(Value::Collection).or_else(shared).unwrap_or_else(packed)
    }

    #[inline]
    pub(crate) fn external_number(self) -> Option<u32> {
        (!self.is_packed()).then(|| u32::from_ne_bytes(array_at(self.body(), 0)))
    }

    #[inline]
    fn external(self) -> Option<&'a External> {
        self.external_number().map(|number| self.externals.get(number))
    }

    pub(crate) fn external_footprint_bytes(self) -> Option<u64> {
        (!self.is_packed()).then(|| u64::from_ne_bytes(array_at(self.body(), size_of::<u32>())))
    }

    /// The earlier of the key's deadline and its fields'.
    #[inline]
    pub(crate) fn due(self) -> Deadline {
        let has_timed_fields = self.has(EXTENDED) && !self.is_tagged();
        if has_timed_fields { self.deadline().min(self.first_field_deadline()) } else { self.deadline() }
    }

    #[cold]
    fn first_field_deadline(self) -> Deadline {
        Deadline(u64::from_ne_bytes(array_at(self.payload(), 1)))
    }

    /// Whether the key's deadline has passed, or that of every one of its fields.
    #[inline(always)]
    pub(crate) fn has_expired(self, now_ms: u64) -> bool {
        self.due().has_passed(now_ms) && (self.deadline().has_passed(now_ms) || self.members(now_ms) == 0)
    }
}
