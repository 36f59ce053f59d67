//! Hashes, sets, sorted sets, lists and streams. Each is a typed view of the same [records](record), packed or in [trees](tree).

mod contents;
mod edit;
mod hash;
mod index;
pub(crate) mod integers;
mod leaf;
mod list;
mod members;
mod record;
mod run;
mod set;
pub(crate) mod shapes;
mod sorted_set;
mod splice;
mod stream;
mod tree;

pub(crate) use contents::{Body, Contents, MAX_PACKED_BYTES};
pub(crate) use edit::{Changes, Edited};
pub use edit::{Edit, Growth};
pub use hash::{Field, Hash};
pub(crate) use index::Index;
pub use list::List;
pub(crate) use members::encode_part;
pub use members::{Action, Members};
pub(crate) use record::{Record, place_of};
pub(crate) use run::Run;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::{Consumer, Group, MAX_GROUPS, Pending, Stream, StreamEntry, StreamId, Summary, Trim};
pub(crate) use tree::{Garbage, Tree};

use crate::Kind;

/// A kind of collection: [`Hash`](struct@Hash), [`Set`], [`SortedSet`], [`List`] or [`Stream`].
pub trait Collection: Sized {
    /// The same type, borrowing from the store.
    type View<'a>: Clone + Default;
    const KIND: Kind;

    #[doc(hidden)]
    fn view(contents: Contents<'_>) -> Self::View<'_>;
    #[doc(hidden)]
    fn from_contents(contents: Contents<'static>) -> Self;
    #[doc(hidden)]
    fn into_contents(self) -> Contents<'static>;
}

/// Implements what all the views have.
macro_rules! views {
    ($($view:ident),*) => {$(
        impl Collection for $view<'static> {
            type View<'a> = $view<'a>;
            const KIND: Kind = Kind::$view;

            fn view(contents: Contents<'_>) -> $view<'_> {
                $view(contents)
            }

            fn from_contents(contents: Contents<'static>) -> Self {
                $view(contents)
            }

            fn into_contents(self) -> Contents<'static> {
                self.0
            }
        }

        impl Default for $view<'_> {
            fn default() -> Self {
                Self(Contents::empty(Kind::$view, 0))
            }
        }

        impl $view<'_> {
            pub fn len(&self) -> usize {
                self.0.len()
            }

            pub fn is_empty(&self) -> bool {
                self.0.is_empty()
            }

            /// The contents of this moment, no longer borrowed from the store. A large collection is shared, not copied.
            pub fn detach(self) -> $view<'static> {
                $view(self.0.into_owned())
            }
        }
    )*};
}

views!(Hash, Set, SortedSet, List, Stream);
