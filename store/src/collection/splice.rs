//! Changing a tree: records are removed and inserted at a rank, and nodes split and merge to keep their size.

use std::{ops::Range, sync::Arc};

use smallvec::{SmallVec, smallvec};

use super::{
    leaf::{LEAF_BYTES, Leaf},
    record::{Order, Record, bytes_of_first, records},
    tree::{Child, Node, Tree, child_at},
};

const BRANCH_CHILDREN: usize = 32;
/// A leaf that gains a record of up to this length is given room for more.
const SHORT_RECORD_BYTES: usize = LEAF_BYTES / 8;
/// Leaves that share out their records are left no fuller than this.
const REPACKED_BYTES: usize = LEAF_BYTES * 15 / 16;

impl Tree {
    /// Removes `remove` records from `rank` on, which must all be there, and puts the record `new` there, if not empty.
    pub(super) fn splice(&mut self, rank: usize, mut remove: usize, mut new: &[u8]) {
        assert!(rank + remove <= self.len);
        while remove > 0 || !new.is_empty() {
            let mut root = self.root.take().unwrap_or_default();
            let mut splice = Splice { order: self.order, tree: self, remove, new, removed: 0 };
            let children = Arc::make_mut(&mut root);
            if children.is_empty() {
                children.push(splice.leaf(Leaf::exact(new), 1));
            } else {
                splice.descend(children, rank);
            }
            let removed = splice.removed;
            if children.len() > BRANCH_CHILDREN {
                let upper = children.split_off(children.len() / 2);
                *children = vec![branch(std::mem::take(children)), branch(upper)];
            }
            while let [Child { node: Node::Branch(only), .. }] = &root[..] {
                root = only.clone();
            }
            self.root = Some(root).filter(|root| !root.is_empty());
            self.len = self.len + usize::from(!new.is_empty()) - removed;
            remove -= removed;
            assert!(remove == 0 || new.is_empty(), "a record replaces at most one");
            new = &[];
        }
    }
}

fn branch(mut children: Vec<Child>) -> Child {
    children.shrink_to_fit();
    let (first, len) = (children[0].first, children.iter().map(|child| child.len).sum());
    Child { first, len, node: Node::Branch(Arc::new(children)) }
}

/// One pass from the root to a leaf.
struct Splice<'a> {
    tree: &'a mut Tree,
    order: Order,
    remove: usize,
    new: &'a [u8],
    /// How many of `remove` this pass has reached.
    removed: usize,
}

impl Splice<'_> {
    fn descend(&mut self, children: &mut Vec<Child>, mut rank: usize) {
        let at = child_at(children, &mut rank);
        let child = &mut children[at];
        let replacements = match &mut child.node {
            Node::Leaf(_) if rank == 0 && self.new.is_empty() && child.len <= self.remove => {
                self.drop_leaves(children, at);
                0
            }
            Node::Leaf(leaf) => {
                self.removed = self.remove.min(child.len - rank);
                let start = if rank == child.len { leaf.len() } else { bytes_of_first(rank, leaf) };
                let part = start..start + bytes_of_first(self.removed, &leaf[start..]);
                let counts = [rank, usize::from(!self.new.is_empty()), child.len - rank - self.removed];
                if leaf.replace(part.clone(), self.new) {
                    child.len = counts.iter().sum();
                    if rank == 0 {
                        child.first = self.first_key(leaf);
                    }
                    if self.new.len() < part.len() {
                        self.merge_around(children, at..at + 1);
                    }
                    return;
                }
                let pieces = self.rewrite(leaf, part, counts);
                let count = pieces.len();
                children.reserve_exact(count - 1);
                children.splice(at..=at, pieces);
                if count == 2 && self.repack(children, at) {
                    return;
                }
                count
            }
            Node::Branch(below) => {
                let below = Arc::make_mut(below);
                self.descend(below, rank);
                child.len = child.len + usize::from(!self.new.is_empty()) - self.removed;
                child.first = below.first().map_or(0, |first| first.first);
                if below.is_empty() {
                    children.remove(at);
                    0
                } else if below.len() > BRANCH_CHILDREN {
                    let upper = branch(below.split_off(below.len() / 2));
                    below.shrink_to_fit();
                    child.len -= upper.len;
                    children.reserve_exact(1);
                    children.insert(at + 1, upper);
                    2
                } else {
                    1
                }
            }
        };
        if replacements != 1 || self.removed > 0 {
            self.merge_around(children, at..at + replacements);
        }
    }

    fn merge_around(&mut self, children: &mut Vec<Child>, changed: Range<usize>) {
        (changed.start.saturating_sub(1)..changed.end).rev().for_each(|left| self.merge(children, left));
    }

    /// Drops the leaves from `at` on that are to be removed whole.
    fn drop_leaves(&mut self, children: &mut Vec<Child>, at: usize) {
        let mut end = at;
        while let Some(Child { len, node: Node::Leaf(leaf), .. }) = children.get(end)
            && self.removed + len <= self.remove
        {
            self.removed += len;
            self.release(leaf);
            end += 1;
        }
        children.drain(at..end);
    }

    /// The leaves that take the place of one that cannot be changed where it is. There is at least one. `counts` has the
    /// numbers of records before the `part` that is replaced, in its place, and after it.
    fn rewrite(&mut self, leaf: &Leaf, part: Range<usize>, counts: [usize; 3]) -> SmallVec<[Child; 3]> {
        self.release(leaf);
        let (new, len) = (self.new, counts.iter().sum());
        let make = if (1..=SHORT_RECORD_BYTES).contains(&new.len()) { Leaf::roomy } else { Leaf::exact };
        let (head, tail) = (&leaf[..part.start], &leaf[part.end..]);
        let bytes = head.len() + new.len() + tail.len();
        if bytes <= LEAF_BYTES {
            let mut joined = SmallVec::<[u8; 1024]>::new();
            [head, new, tail].iter().for_each(|part| joined.extend_from_slice(part));
            return smallvec![self.leaf(make(&joined), len)];
        }
        // A long record is not copied for its neighbours' sake, and records that come in order fill their leaves.
        if new.len() > LEAF_BYTES / 2 || leaf.len() > LEAF_BYTES || head.is_empty() || tail.is_empty() {
            let kept = |part: &[u8]| if std::ptr::eq(part, &leaf[..]) { leaf.clone() } else { Leaf::exact(part) };
            let parts = [head, new, tail].into_iter().zip(counts).filter(|&(_, count)| count > 0);
            return parts.map(|(part, count)| self.leaf(kept(part), count)).collect();
        }
        let joined = [head, new, tail].concat();
        let mut rest = &joined[..];
        let cuts = (1..len).filter_map(|count| Record::take(&mut rest).map(|_| (count, bytes - rest.len())));
        let (count, cut) = cuts.min_by_key(|&(_, cut)| cut.abs_diff(bytes / 2)).expect("three records or more");
        smallvec![self.leaf(make(&joined[..cut]), count), self.leaf(make(&joined[cut..]), len - count)]
    }

    /// After a leaf has split into the two from `at` on, shares their records out with their neighbours, if one leaf fewer
    /// then holds them. That keeps leaves about seven eighths full, where splitting alone leaves them at two thirds.
    fn repack(&mut self, children: &mut Vec<Child>, at: usize) -> bool {
        let near = at.saturating_sub(1)..children.len().min(at + 3);
        let leaves = children[near.clone()].iter().filter_map(|child| match &child.node {
            Node::Leaf(leaf) => Some(leaf),
            Node::Branch(_) => None,
        });
        let (bytes, mut wanted) = (leaves.clone().map(|leaf| leaf.len()).sum::<usize>(), near.len() - 1);
        if bytes > wanted * REPACKED_BYTES || leaves.clone().filter(|leaf| leaf.is_roomy()).count() < wanted {
            return false;
        }
        let joined = leaves.clone().map(|leaf| &leaf[..]).collect::<Vec<_>>().concat();
        let (mut rest, mut pieces) = (&joined[..], SmallVec::<[_; 3]>::new());
        while !rest.is_empty() {
            let (whole, share, mut count) = (rest, rest.len().div_ceil(wanted.max(1)), 0);
            while whole.len() - rest.len() < share && Record::take(&mut rest).is_some() {
                count += 1;
            }
            pieces.push((&whole[..whole.len() - rest.len()], count));
            wanted = wanted.saturating_sub(1);
        }
        if pieces.iter().any(|(piece, _)| piece.len() > LEAF_BYTES) {
            return false;
        }
        leaves.for_each(|leaf| self.release(leaf));
        children.splice(near, pieces.into_iter().map(|(piece, count)| self.leaf(Leaf::roomy(piece), count)));
        children.shrink_to_fit();
        true
    }

    /// Joins two neighbours if together they leave room to grow.
    fn merge(&mut self, children: &mut Vec<Child>, left: usize) {
        let Some([a, b]) = children.get(left..left + 2) else { return };
        children[left] = match (&a.node, &b.node) {
            (Node::Leaf(x), Node::Leaf(y)) if x.len() + y.len() <= LEAF_BYTES * 3 / 4 => {
                self.release(x);
                self.release(y);
                self.leaf(Leaf::exact(&[&x[..], &y[..]].concat()), a.len + b.len)
            }
            (Node::Branch(x), Node::Branch(y)) if x.len() + y.len() <= BRANCH_CHILDREN * 3 / 4 => {
                branch([&x[..], &y[..]].concat())
            }
            _ => return,
        };
        children.remove(left + 1);
        children.shrink_to_fit();
    }

    fn leaf(&mut self, bytes: Leaf, len: usize) -> Child {
        self.tree.bytes += bytes.memory_bytes();
        Child { first: self.first_key(&bytes), len, node: Node::Leaf(bytes) }
    }

    fn first_key(&self, leaf: &Leaf) -> u64 {
        records(leaf).next().map_or(0, |record| self.order.key(record))
    }

    fn release(&mut self, leaf: &Leaf) {
        self.tree.bytes -= leaf.memory_bytes();
        if leaf.is_shared() {
            self.tree.unshared_bytes += leaf.memory_bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::collection::run::Run;

    /// Checks what a node says of its children. Returns its height and the memory of its leaves.
    fn check(children: &[Child]) -> (usize, u64) {
        assert!((1..=BRANCH_CHILDREN).contains(&children.len()));
        let below = children.iter().map(|child| match &child.node {
            Node::Leaf(leaf) => {
                assert_eq!((child.first, child.len), (records(leaf).next().unwrap().number, records(leaf).count()));
                assert!(leaf.len() <= 2 * LEAF_BYTES || child.len == 1);
                (0, leaf.memory_bytes())
            }
            Node::Branch(below) => {
                assert_eq!((child.first, child.len), (below[0].first, below.iter().map(|it| it.len).sum()));
                check(below)
            }
        });
        let below: Vec<_> = below.collect();
        assert!(below.iter().all(|(height, _)| *height == below[0].0));
        (below[0].0 + 1, below.iter().map(|(_, bytes)| bytes).sum())
    }

    fn contents(tree: &Tree) -> Vec<(u64, usize)> {
        assert_eq!(tree.root.as_ref().map_or(0, |root| check(root).1), tree.bytes);
        Run::Tree(tree).all().map(|record| (record.number, record.name.len())).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn splices_as_a_vector_does_and_leaves_clones_alone(
            steps in prop::collection::vec((any::<prop::sample::Index>(), 0..400usize, 0..12u8, 0..3000usize), 1..6000),
        ) {
            let (mut tree, mut model) = (Tree::new(Order::Numbered), Vec::new());
            let mut earlier = (tree.clone(), model.clone());
            for (number, (at, choice, place, size)) in (0..).zip(steps) {
                let rank = [0, model.len()].get(usize::from(place)).copied().unwrap_or(at.index(model.len() + 1));
                let size = if choice % 2 == 0 { size } else { size % 300 };
                let (remove, adds) = match choice {
                    0 => (size / 8, false),
                    1..40 => (1, false),
                    40..80 => (1, true),
                    _ => (0, true),
                };
                let remove = remove.min(model.len() - rank);
                let record = Record::numbered(&vec![7; size], number).encoded();
                tree.splice(rank, remove, if adds { &record } else { &[] });
                model.splice(rank..rank + remove, adds.then_some((number, size)));
                if number % 700 == 0 {
                    prop_assert_eq!(contents(&earlier.0), earlier.1);
                    earlier = (tree.clone(), model.clone());
                }
            }
            prop_assert_eq!(contents(&tree), model);
        }
    }

    #[test]
    fn a_record_of_the_same_length_replaces_the_old_one_but_not_in_a_clone() {
        let mut tree = Tree::new(Order::Numbered);
        (0..3).for_each(|n| tree.splice(n, 0, &Record::numbered(b"name", 10 * n as u64).encoded()));
        tree.splice(0, 1, &Record::numbered(b"name", 1).encoded());
        let clone = tree.clone();
        tree.splice(1, 1, &Record::numbered(b"name", 11).encoded());
        assert_eq!(contents(&clone), [(1, 4), (10, 4), (20, 4)]);
        assert_eq!(contents(&tree), [(1, 4), (11, 4), (20, 4)]);
    }

    #[test]
    fn records_that_come_in_no_order_fill_most_of_their_leaves() {
        let mut tree = Tree::new(Order::Numbered);
        for n in 1..=100_000usize {
            tree.splice(
                (n.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 20) % n,
                0,
                &Record::numbered(b"eleven byte", 0).encoded(),
            );
        }
        assert_eq!(contents(&tree).len(), 100_000);
        assert!(tree.bytes < 100_000 * 20 * 4 / 3, "{} bytes", tree.bytes);
    }

    #[test]
    fn a_tree_that_is_thinned_out_gives_its_memory_back() {
        let mut tree = Tree::new(Order::Numbered);
        (0..100_000).for_each(|n| tree.splice(n, 0, &Record::numbered(b"eleven byte", n as u64).encoded()));
        assert!(tree.bytes < 100_000 * 22, "records that come in order fill their leaves");
        (0..1000).for_each(|kept| tree.splice(kept + 1, 99, &[]));
        assert_eq!(contents(&tree).len(), 1000);
        assert!(tree.bytes < 1000 * 22 * 2 && check(tree.root.as_ref().unwrap()).0 <= 2);
    }
}
