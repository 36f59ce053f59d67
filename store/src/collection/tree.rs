//! A sequence of records that can be searched and counted into in logarithmic time: a B+ tree with packed leaves.
//!
//! Nodes are shared between clones and copied when they are written to. So a clone costs nothing, and a later change
//! costs one path from the root. There is no table to resize, and so no pause as a tree grows.

use std::{cmp::Ordering, sync::Arc};

use super::{
    leaf::{LEAF_BYTES, Leaf},
    record::{Order, Record, records},
};
use crate::prefetch::prefetch;

const CACHE_LINE_BYTES: usize = 64;

#[derive(Clone)]
pub(super) enum Node {
    Leaf(Leaf),
    Branch(Branch),
}

/// One child or more, all of one height.
pub(super) type Branch = Arc<Vec<Child>>;

#[derive(Clone)]
pub(super) struct Child {
    /// The key of the first record below.
    pub first: u64,
    /// The number of records below.
    pub len: usize,
    pub node: Node,
}

impl Child {
    fn first_name(&self) -> &[u8] {
        match &self.node {
            Node::Leaf(leaf) => Record::take(&mut &leaf[..]).map_or(&[], |record| record.name),
            Node::Branch(children) => children[0].first_name(),
        }
    }
}

#[derive(Clone)]
pub(crate) struct Tree {
    pub(super) order: Order,
    pub(super) root: Option<Branch>,
    pub(super) len: usize,
    /// The memory that the nodes take.
    pub bytes: u64,
    /// The memory of all the leaves that this tree has let go of while a clone still held them.
    pub unshared_bytes: u64,
}

/// A point between two records, given by which records come before it.
pub(super) struct Point<K, N> {
    /// How a record's key compares with the point's.
    pub key: K,
    /// Whether a record with an equal key and this name comes before the point.
    pub name_is_before: N,
}

impl<K: Fn(u64) -> Ordering, N: Fn(&[u8]) -> bool> Point<K, N> {
    #[inline(always)]
    fn follows<'a>(&self, key: u64, name: impl FnOnce() -> &'a [u8]) -> bool {
        match (self.key)(key) {
            Ordering::Equal => (self.name_is_before)(name()),
            other => other.is_lt(),
        }
    }

    /// How many of a run's records come before the point, and the one after it.
    #[inline]
    pub fn seek_in<'a>(&self, mut bytes: &'a [u8], order: Order) -> (usize, Option<Record<'a>>) {
        let mut rank = 0;
        while let Some(record) = Record::take(&mut bytes) {
            if !self.follows(order.key(record), || record.name) {
                return (rank, Some(record));
            }
            rank += 1;
        }
        (rank, None)
    }
}

impl Tree {
    pub(super) const fn new(order: Order) -> Self {
        Self { order, root: None, len: 0, bytes: 0, unshared_bytes: 0 }
    }

    /// The key of the last record, or zero.
    pub fn last_key(&self) -> u64 {
        let last = self.leaf_at(self.len.saturating_sub(1)).and_then(|(leaf, before)| records(leaf).nth(before));
        last.map_or(0, |record| self.order.key(record))
    }

    /// The leaf that holds a rank, and how many records come before it in that leaf.
    pub(super) fn leaf_at(&self, mut rank: usize) -> Option<(&[u8], usize)> {
        let mut children = self.root.as_deref().filter(|_| rank < self.len)?;
        loop {
            match &children[child_at(children, &mut rank)].node {
                Node::Leaf(leaf) => return Some((leaf, rank)),
                Node::Branch(below) => children = below,
            }
        }
    }

    /// How many records come before a point, and the one after it unless that is in another leaf.
    pub(super) fn seek(
        &self,
        point: &Point<impl Fn(u64) -> Ordering, impl Fn(&[u8]) -> bool>,
    ) -> (usize, Option<Record<'_>>) {
        let Some(mut children) = self.root.as_deref() else { return (0, None) };
        let mut rank = 0;
        loop {
            // In a straight line, which the processor reads ahead. The counts are needed anyway.
            let mut at = 0;
            while children.get(at + 1).is_some_and(|next| point.follows(next.first, || next.first_name())) {
                rank += children[at].len;
                at += 1;
            }
            match &children[at].node {
                Node::Branch(below) => children = below,
                Node::Leaf(leaf) => {
                    // Each record tells where the next begins, so the processor would load one line after the other.
                    leaf.iter().take(LEAF_BYTES).step_by(CACHE_LINE_BYTES).for_each(|byte| prefetch(byte));
                    let (within, record) = point.seek_in(leaf, self.order);
                    return (rank + within, record);
                }
            }
        }
    }
}

/// The child that holds a rank, or else the last. The rank becomes one within that child.
#[inline]
pub(super) fn child_at(children: &[Child], rank: &mut usize) -> usize {
    let mut at = 0;
    while at + 1 < children.len() && *rank >= children[at].len {
        *rank -= children[at].len;
        at += 1;
    }
    at
}

/// Trees that are no longer wanted, to be freed a little at a time.
#[derive(Default)]
pub(crate) struct Garbage {
    /// Each with about the memory that is below it.
    branches: Vec<(Branch, u64)>,
    pub bytes: u64,
}

impl Garbage {
    pub const fn new() -> Self {
        Self { branches: Vec::new(), bytes: 0 }
    }

    pub fn add(&mut self, tree: Tree) {
        if let Some(root) = tree.root {
            self.branches.push((root, tree.bytes));
            self.bytes += tree.bytes;
        }
    }

    /// Frees about `*budget_bytes`, and takes that off it. Returns whether more is left.
    pub fn free(&mut self, budget_bytes: &mut u64) -> bool {
        while let Some((branch, mut bytes)) = self.branches.pop_if(|_| *budget_bytes > 0) {
            // A branch that another tree shares is only let go of.
            let children = Arc::into_inner(branch).unwrap_or_default();
            let (is_freed, mut len) = (!children.is_empty(), children.iter().map(|it| it.len as u64).sum::<u64>());
            for child in children {
                if let Node::Branch(below) = child.node {
                    let share = bytes * child.len as u64 / len;
                    (bytes, len) = (bytes - share, len - child.len as u64);
                    self.branches.push((below, share));
                }
            }
            self.bytes -= bytes;
            *budget_bytes = budget_bytes.saturating_sub(if is_freed { bytes } else { 0 }.max(LEAF_BYTES as u64));
        }
        !self.branches.is_empty()
    }
}
