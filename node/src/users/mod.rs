//! Who may run what.
//!
//! The node that a client is connected to checks each of its requests. A script's commands are only known where it runs,
//! so a call carries the [`UserId`], and the primary checks those by its own copy of the rules.

mod denials;
mod rules;
mod user;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

pub use denials::{DenialLog, LoggedRefusal, Refusal};
use parking_lot::{Mutex, RwLock};
pub use ringcache_topology::users::DEFAULT_USER;
use ringcache_topology::users::UserSetting;
pub use rules::{Credential, RuleError, Rules, parse_file};
pub(crate) use user::Verdict;
pub use user::{Denial, Need, User};

use crate::signal::Signal;

/// How many of a user's earlier passwords can still be in their overlap.
const MAX_RETIRED: usize = 4;

/// A user's name as a number, which is the same on every node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UserId(pub u64);

impl UserId {
    /// The default user while it has all rights, and the node itself.
    pub const UNLIMITED: Self = Self(0);

    pub fn of(name: &str) -> Self {
        Self(xxhash_rust::xxh3::xxh3_64(name.as_bytes()) | 1)
    }
}

/// A user that has rules, or `None` for the default user while it has all rights.
pub type Limited = Option<Arc<User>>;

struct Account {
    user: Arc<User>,
    /// Each with the time at which it was replaced, the latest first.
    retired: Vec<(Credential, u64)>,
}

/// The users of a node.
#[derive(Default)]
pub struct Users {
    accounts: RwLock<BTreeMap<UserId, Account>>,
    /// What the accounts were last made from, in a cluster.
    adopted: Mutex<Option<Vec<UserSetting>>>,
    /// Zero until the node knows its users.
    version: AtomicU64,
    pub changed: Signal,
    pub denials: DenialLog,
}

impl Users {
    pub fn replace(&self, users: Vec<(String, Rules)>, clock_ms: u64) {
        let new: Vec<_> = users.into_iter().map(|(name, rules)| Arc::new(User::new(name, rules))).collect();
        let mut accounts = self.accounts.write();
        let mut old = std::mem::take(&mut *accounts);
        for user in new {
            let mut account =
                old.remove(&user.id).unwrap_or_else(|| Account { user: user.clone(), retired: Vec::new() });
            if account.user.rules != user.rules {
                let gone = account.user.rules.credentials.iter().filter(|it| !user.rules.credentials.contains(it));
                account.retired.splice(..0, gone.map(|credential| (credential.clone(), clock_ms)));
                account.retired.truncate(MAX_RETIRED);
                account.user = user;
            }
            accounts.insert(account.user.id, account);
        }
        self.version.fetch_add(1, SeqCst);
        self.changed.raise();
    }

    /// Takes the users of a cluster's settings. One whose rules this release cannot read is switched off.
    pub fn adopt(&self, settings: &[UserSetting], clock_ms: u64) {
        let mut adopted = self.adopted.lock();
        if adopted.as_deref() == Some(settings) {
            return;
        }
        let user = |setting: &UserSetting| {
            let mut rules = Rules::parse(&setting.rules).unwrap_or_else(|error| {
                tracing::warn!(user = setting.name, %error, "switching off a user whose rules cannot be read");
                Rules { is_off: true, ..Rules::default() }
            });
            let digest = setting.password_digest.as_ref().and_then(|digits| hex::decode(digits).ok()?.try_into().ok());
            rules.credentials.extend(digest.map(Credential::Keyed));
            (setting.name.clone(), rules)
        };
        self.replace(settings.iter().map(user).collect(), clock_ms);
        *adopted = Some(settings.into());
    }

    /// Changes whenever the users do.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    /// False until a clustered node has joined its cache.
    #[inline]
    pub fn are_known(&self) -> bool {
        self.version() > 0
    }

    pub fn all(&self) -> Vec<Arc<User>> {
        let mut users: Vec<_> = self.accounts.read().values().map(|account| account.user.clone()).collect();
        users.sort_by(|a, b| a.name.cmp(&b.name));
        users
    }

    pub fn named(&self, name: &[u8]) -> Option<Arc<User>> {
        let id = UserId::of(str::from_utf8(name).ok()?);
        self.accounts.read().get(&id).map(|account| account.user.clone()).filter(|user| user.name.as_bytes() == name)
    }

    /// The present rights of a connection that has logged in under this name. `None` if the user is gone or switched off.
    pub fn rights_of(&self, name: &str) -> Option<Limited> {
        match self.named(name.as_bytes()) {
            Some(user) => (!user.rules.is_off).then_some(Some(user)),
            None => (name == DEFAULT_USER).then_some(None),
        }
    }

    /// The rights of another node's client. A user that this node has not heard of has none.
    #[inline]
    pub fn by_id(&self, id: UserId) -> Limited {
        let known = || self.accounts.read().get(&id).map(|account| account.user.clone());
        let stranger =
            || (id != UserId::of(DEFAULT_USER)).then(|| Arc::new(User::new("unknown".into(), Rules::default())));
        (id != UserId::UNLIMITED).then(|| known().or_else(stranger))?
    }

    /// What the user may log in with, if replaced passwords work for `overlap_ms`.
    pub fn credentials(&self, user: &User, overlap_ms: u64, clock_ms: u64) -> Vec<Credential> {
        let accounts = self.accounts.read();
        let retired = accounts.get(&user.id).into_iter().flat_map(|account| &account.retired);
        let recent = retired.filter(|(_, since_ms)| clock_ms < since_ms.saturating_add(overlap_ms)).map(|it| &it.0);
        user.rules.credentials.iter().chain(recent).cloned().collect()
    }

    pub fn note_denial(&self, user: &User, denial: &Denial, context: &'static str, client: String, unix_ms: u64) {
        let (reason, object) = denial.parts();
        self.denials.add(Refusal { reason, context, object: object.into(), user: user.name.clone() }, client, unix_ms);
    }

    pub fn note_failed_login(&self, name: &str, client: String, unix_ms: u64) {
        let refusal = Refusal { reason: "auth", context: "toplevel", object: "AUTH".into(), user: name.into() };
        self.denials.add(refusal, client, unix_ms);
    }
}

/// Whether a user may learn that there is such a key.
pub fn may_read(user: &Limited, database: u8, name: &[u8]) -> bool {
    user.as_ref().is_none_or(|user| user.may_read(database, name))
}
