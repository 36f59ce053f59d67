//! Every value that each key has had at the node that served it, and what was promised about them.

use std::{
    collections::BTreeMap,
    hash::{DefaultHasher, Hash, Hasher},
    sync::{Arc, Weak},
};

use ringcache_node::{
    clock::Now,
    replication::effects::{self, Entries},
    state::{Node, Route, View},
};
use ringcache_topology::{Incarnation, Position, ShardId, Slot};

use crate::values::{Contents, Name, Shape, Token};

const KEYS: usize = 63;
const DATABASES: [u8; 4] = [0, 0, 1, 15];
/// Further on, a long message is mostly padding, which would take long to hash.
const TRACED_BYTES: usize = 512;

struct State {
    contents: Contents,
    /// If a change of primary went back to an earlier state, that state's index. Otherwise its own.
    origin: usize,
}

/// One key, and its past.
pub struct Key {
    pub name: Name,
    pub slot: Slot,
    states: Vec<State>,
    /// The latest state that a client was told of as the result of its write.
    acknowledged: usize,
}

/// Where a write took effect.
struct Run {
    state: usize,
    place: Place,
}

/// A position in a shard's log. The logs of two shards can have the same terms.
pub type Place = (ShardId, Position);

/// A key's place in its past, when a request begins.
#[derive(Clone, Copy)]
pub struct Mark {
    pub key: usize,
    latest: usize,
    acknowledged: usize,
}

/// Looks at the primaries' stores around every request that they run, and keeps the first broken promise.
pub struct Ledger {
    pub keys: Vec<Key>,
    pub violation: Option<String>,
    pub acknowledged: u64,
    pub undone: u64,
    /// Whether the faults are within what the write concern promises.
    pub expects_no_loss: bool,
    /// Whether a client may hear `UNCERTAIN` only after it has waited its whole time.
    pub expects_certainty: bool,
    by_name: BTreeMap<Vec<u8>, usize>,
    runs: BTreeMap<Token, Run>,
    /// Writes whose clients were told that nothing was written.
    refused: Vec<Token>,
    /// Writes that were acknowledged as work across shards. A shard may apply its part later, and locks the key until then.
    pub(crate) decided: Vec<(Mark, Token)>,
    /// The view under which each primary's keys were last looked at.
    checked: BTreeMap<Incarnation, Weak<View>>,
    /// The node that last came to serve each shard.
    primaries: BTreeMap<ShardId, Weak<Node>>,
    trace: DefaultHasher,
}

impl Ledger {
    pub fn new(expects_no_loss: bool) -> Self {
        let key = |(n, shape): (usize, Shape)| {
            let name = Name { text: format!("key:{n}"), database: DATABASES[n % DATABASES.len()], shape };
            let states = vec![State { contents: Contents::new(), origin: 0 }];
            Key { slot: Slot::of(name.text.as_bytes()), name, states, acknowledged: 0 }
        };
        let keys: Vec<_> = (0..KEYS).zip(Shape::ALL.into_iter().cycle()).map(key).collect();
        Self {
            by_name: keys.iter().enumerate().map(|(index, key)| (key.name.text.clone().into_bytes(), index)).collect(),
            keys,
            violation: None,
            acknowledged: 0,
            undone: 0,
            expects_no_loss,
            expects_certainty: expects_no_loss,
            runs: BTreeMap::new(),
            refused: Vec::new(),
            decided: Vec::new(),
            checked: BTreeMap::new(),
            primaries: BTreeMap::new(),
            trace: DefaultHasher::new(),
        }
    }

    pub fn fail(&mut self, violation: String) {
        self.violation.get_or_insert(violation);
    }

    /// Adds a message to the [`Ledger::digest`].
    pub(crate) fn trace(&mut self, bytes: &[u8]) {
        (bytes.len(), &bytes[..bytes.len().min(TRACED_BYTES)]).hash(&mut self.trace);
    }

    /// Stands for the logs, forwarded requests and replies so far. It tells apart two runs that had the same faults.
    pub(crate) fn digest(&self) -> u64 {
        self.trace.finish()
    }

    pub fn mark(&self, key: usize) -> Mark {
        Mark { key, latest: self.keys[key].states.len() - 1, acknowledged: self.keys[key].acknowledged }
    }

    /// Looks at what a node would serve, if it has just come to serve or its slots may have changed.
    pub fn check_serving(&mut self, node: &Arc<Node>, now: Now) {
        let view = node.snapshot();
        let seen = |checked: &Weak<View>| checked.as_ptr() == Arc::as_ptr(&view);
        if !node.holds_lease(&view, now.clock_ms) || self.checked.get(&node.incarnation).is_some_and(seen) {
            return;
        }
        self.checked.insert(node.incarnation, Arc::downgrade(&view));
        self.primaries.extend(view.led_shard().map(|shard| (shard.id, Arc::downgrade(node))));
        for index in 0..self.keys.len() {
            if view.route(self.keys[index].slot) != Route::Local {
                continue;
            }
            // The store's hash decides the order of scans and copies, so it has to replay too.
            node.store.place(self.keys[index].name.text.as_bytes()).hash(&mut self.trace);
            self.note_served(index, self.keys[index].name.stored(node));
        }
    }

    /// A node that has come to serve a key has these contents for it, which may be those of an earlier state.
    pub fn note_served(&mut self, key: usize, contents: Contents) {
        if let Some(origin) = self.check_read(self.mark(key), &contents)
            && origin + 1 < self.keys[key].states.len()
        {
            self.keys[key].states.push(State { contents, origin });
            self.undone += 1;
        }
    }

    /// Notes what `work` writes on a node.
    pub fn watch<T>(&mut self, node: &Node, work: impl FnOnce() -> T) -> T {
        let mut from = node.log.end();
        let outcome = work();
        let Some(position) = node.log.position().filter(|end| end.offset > from) else { return outcome };
        let mut logged = Vec::new();
        while from < position.offset {
            let bytes = node.log.read(from).expect("the backlog holds what was just written");
            from = from.plus(bytes.len());
            logged.extend_from_slice(&bytes);
        }
        self.trace(&logged);
        let (shard, primaries) = (node.view().own_shard().map(|it| it.id).unwrap_or_default(), self.primaries.clone());
        // A key that has moved here has come with what the other shard's log holds.
        let stands = |(other, earlier): Place| match other == shard {
            true => node.log.includes(earlier),
            false => primaries.get(&other).and_then(Weak::upgrade).is_some_and(|it| it.log.includes(earlier)),
        };
        for effect in Entries::decode(&logged).expect("a well-formed log").effects {
            if let Some(&key) = effects::key_of(effect).and_then(|name| self.by_name.get(name)) {
                self.note_write(key, self.keys[key].name.stored(node), (shard, position), stands);
            }
        }
        outcome
    }

    /// A write at this place has left these contents. `stands` says whether a place has outlived the failovers since.
    pub fn note_write(&mut self, key: usize, contents: Contents, place: Place, stands: impl Fn(Place) -> bool) {
        let states = &mut self.keys[key].states;
        let state = states.len();
        let mut added = contents.clone();
        for kept in &states[state - 1].contents {
            added.iter().position(|token| token == kept).map(|at| added.remove(at));
        }
        if contents != states[state - 1].contents {
            states.push(State { contents, origin: state });
        }
        for token in added {
            let earlier = self.runs.insert(token, Run { state, place });
            if earlier.is_some_and(|earlier| stands(earlier.place)) {
                self.fail(format!("write {token} to {} took effect twice", self.keys[key].name));
            }
            if self.refused.contains(&token) {
                self.fail(format!("write {token} took effect after it was refused"));
            }
        }
    }

    /// Returns the latest state that has these contents and, if no write may be lost, comes from the acknowledged one.
    ///
    /// It is not enough that the state is later than that one. A failover can undo a write and a second can restore it
    /// before it is acknowledged, and the states in between lack the write.
    pub fn check_read(&mut self, began: Mark, contents: &Contents) -> Option<usize> {
        let key = &self.keys[began.key];
        let Key { name, states, .. } = key;
        let mut alike = (0..states.len()).rev().filter(|&at| states[at].contents == *contents).peekable();
        if alike.peek().is_none() {
            self.fail(format!("{name} is {contents:?}, which it has never been"));
            return None;
        }
        let found = alike.find(|&at| !self.expects_no_loss || key.comes_from(at, began.acknowledged));
        if found.is_none() {
            let acknowledged = &states[began.acknowledged].contents;
            self.fail(format!("{name} is {contents:?}, although {acknowledged:?} was acknowledged"));
        }
        found
    }

    pub fn acknowledge_write(&mut self, began: Mark, token: Token) {
        self.acknowledge(began.key, self.runs.get(&token).map(|run| run.state), &format!("write {token}"));
    }

    /// For the end of a run, when every shard has applied its parts.
    pub(crate) fn acknowledge_decided(&mut self) {
        let decided = if self.expects_no_loss { std::mem::take(&mut self.decided) } else { Vec::new() };
        decided.into_iter().for_each(|(began, token)| self.acknowledge_write(began, token));
    }

    /// A delete leaves no number, so the earliest moment since it began at which the key was missing stands for it.
    pub fn acknowledge_delete(&mut self, began: Mark) {
        let key = &self.keys[began.key];
        let missing = || (began.latest..key.states.len()).filter(|&at| key.states[at].contents.is_empty());
        self.acknowledge(began.key, missing().find(|&at| key.stands(at)).or(missing().next()), "a delete");
    }

    fn acknowledge(&mut self, key: usize, state: Option<usize>, what: &str) {
        self.acknowledged += 1;
        let key = &mut self.keys[key];
        key.acknowledged = key.acknowledged.max(state.unwrap_or(0));
        let fault = match state {
            None => "never took effect",
            Some(state) if self.expects_no_loss && !key.stands(state) => "was undone",
            Some(_) => return,
        };
        let past: Vec<_> = key.states.iter().map(|state| (&state.contents, state.origin)).collect();
        let violation =
            format!("{what} to {} was acknowledged, and {fault}; its states and their origins: {past:?}", key.name);
        self.fail(violation);
    }

    /// A full shard can refuse the repeat of a write that had run, and that a failover has undone.
    pub fn refuse_for_room(&mut self, began: Mark, token: Token) {
        let is_undone = |run: &Run| !self.expects_no_loss || !self.keys[began.key].stands(run.state);
        if self.runs.get(&token).is_some_and(is_undone) {
            self.runs.remove(&token);
        }
        self.refuse(token);
    }

    pub fn refuse(&mut self, token: Token) {
        self.refused.push(token);
        if self.runs.contains_key(&token) {
            self.fail(format!("write {token} was refused after it took effect"));
        }
    }
}

impl Key {
    /// The last write that the key shows.
    pub fn last_write(&self) -> Option<Token> {
        self.states.last()?.contents.last().copied()
    }

    /// Whether the key's present state comes from this one. A change of primary can go back behind a write that no
    /// majority has yet, and a second change can return to the log that has it.
    pub fn stands(&self, state: usize) -> bool {
        self.comes_from(self.states.len() - 1, state)
    }

    /// Whether `later` is `state`, or was made from it by writes.
    fn comes_from(&self, later: usize, state: usize) -> bool {
        let earlier = |&at: &usize| Some(self.states[at].origin).filter(|&origin| origin < at).or(at.checked_sub(1));
        std::iter::successors(Some(later), earlier).any(|at| at == state)
    }
}
