//! The commands about the connection and the server.

use super::rows::{ALWAYS, OUTSIDE_MULTI, USUALLY, V0_1, V0_2, V0_3, connection_row, rows, together};
use crate::commands::Subject::Logs;
use crate::commands::acl;
use crate::commands::{
    Action::{self, Connection},
    AllNodes, Allowed, Command, Flow, Group, Keys,
    Secrets::{Absent, FromWord, WholeRequest},
    Subject::{Client, Database, Other, Password, Protocol, Settings, Statistics},
    client, cluster, config, connection, databases, in_script, info, introspection, monitor,
};

const TO_LOG_IN: Allowed = Allowed { before_login: true, ..USUALLY };
const ALSO_SUBSCRIBED: Allowed = Allowed { while_subscribed: true, ..USUALLY };

#[rustfmt::skip]
pub const ROWS: &[Command] = rows!(connection_row, Group::Generic, [
    ("multi", 1, V0_1, Keys::None, USUALLY, Absent, Other, Action::Flow(Flow::Multi), "Begins a transaction."),
    ("exec", 1, V0_1, Keys::None, USUALLY, Absent, Other, Action::Flow(Flow::Exec), "Runs a transaction, atomically in each shard."),
    ("discard", 1, V0_1, Keys::None, USUALLY, Absent, Other, Action::Flow(Flow::Discard), "Drops a transaction."),
    ("watch", -2, V0_1, together(1), USUALLY, Absent, Other, Action::Flow(Flow::Watch), "Makes the next transaction depend on keys staying unchanged."),
    ("unwatch", 1, V0_1, Keys::None, USUALLY, Absent, Other, Action::Flow(Flow::Unwatch), "Forgets the watched keys."),
    ("wait", 3, V0_1, Keys::None, USUALLY, Absent, Other, Action::Flow(Flow::Wait), "Waits until replicas have this connection's writes."),
    ("quit", -1, V0_1, Keys::None, ALWAYS, Absent, Other, Action::Flow(Flow::Quit), "Closes the connection."),
    ("reset", 1, V0_1, Keys::None, ALWAYS, Absent, Other, Action::Flow(Flow::Reset), "Returns the connection to its first state."),

    ("hello", -1, V0_1, Keys::None, TO_LOG_IN, FromWord(2), Protocol, Connection(connection::hello, None), "Chooses RESP2 or RESP3. Takes AUTH and SETNAME."),
    ("auth", -2, V0_1, Keys::None, TO_LOG_IN, FromWord(1), Password, Connection(connection::auth, None), "Gives the password."),
    ("ping", -1, V0_1, Keys::None, ALSO_SUBSCRIBED, Absent, Other, Connection(connection::ping, Some(in_script::ping)), "Answers PONG."),
    ("echo", 2, V0_1, Keys::None, USUALLY, Absent, Other, Connection(connection::echo, Some(in_script::echo)), "Answers with its argument."),
    ("select", 2, V0_1, Keys::None, USUALLY, Absent, Database, Connection(databases::select, Some(in_script::select)), "Chooses one of the databases 0 to 15, on the plain port."),
    ("time", 1, V0_1, Keys::None, USUALLY, Absent, Other, Connection(connection::time, Some(in_script::time)), "Gives the node's time."),
    ("client", -2, V0_1, Keys::None, USUALLY, Absent, Client, Connection(client::client, None), "ID, SETNAME, GETNAME, SETINFO, INFO, LIST, KILL, NO-EVICT, REPLY, TRACKING, CACHING, GETREDIR and TRACKINGINFO."),
    ("command", -1, V0_1, Keys::None, USUALLY, Absent, Other, Connection(introspection::command, Some(in_script::command)), "Describes commands. Also COUNT, LIST, INFO, DOCS and GETKEYS."),
    ("config", -2, V0_1, Keys::None, USUALLY, WholeRequest, Settings, Connection(config::config, None), "GET, RESETSTAT, and SET for notify-keyspace-events."),
    ("slowlog", -2, V0_1, Keys::None, USUALLY, Absent, Logs, Connection(introspection::slowlog, Some(in_script::slowlog)), "GET, LEN and RESET, for this node."),
    ("info", -1, V0_1, Keys::None, USUALLY, Absent, Statistics, Connection(info::info, Some(in_script::info)), "Describes the whole cache, and this node."),
    ("monitor", 1, V0_2, Keys::None, OUTSIDE_MULTI, WholeRequest, Other, Connection(monitor::monitor, None), "Shows the requests of every node's clients."),
    ("latency", -2, V0_1, Keys::None, USUALLY, Absent, Other, Connection(introspection::latency, None), "Answers as a Redis whose latency monitor is off."),
    ("acl", -2, V0_1, Keys::None, USUALLY, WholeRequest, Logs, Connection(acl::acl, None), "WHOAMI, USERS, LIST, GETUSER, CAT, DRYRUN and LOG."),
    ("lastsave", 1, V0_1, Keys::None, USUALLY, Absent, Statistics, Connection(info::last_save, Some(in_script::last_save)), "Gives the time by which every shard has a snapshot."),
    ("save", 1, V0_3, Keys::None, OUTSIDE_MULTI, Absent, Other, Action::AllNodes(AllNodes::Save), "Has every node write a snapshot, and waits for that."),
    ("bgsave", -1, V0_3, Keys::None, OUTSIDE_MULTI, Absent, Other, Action::AllNodes(AllNodes::SaveInBackground), "Has every node write a snapshot. LASTSAVE tells when they have. Takes SCHEDULE."),
    ("module", -2, V0_1, Keys::None, USUALLY, Absent, Other, Connection(introspection::module, None), "LIST, which is empty."),
    ("role", 1, V0_1, Keys::None, USUALLY, Absent, Other, Connection(info::role, None), "Gives this node's role."),
    ("ring.hotkeys", -1, V0_1, Keys::None, OUTSIDE_MULTI, Absent, Other, Action::AllNodes(AllNodes::HotKeys), "Lists the most requested keys with their rates. Takes COUNT and NODE."),
    ("ring.usage", 1, V0_1, Keys::None, OUTSIDE_MULTI, Absent, Other, Action::AllNodes(AllNodes::Usage), "Gives the whole cache's bytes, their limit, its keys, and their limit or 0."),
    ("cluster", -2, V0_1, Keys::None, USUALLY, Absent, Other, Connection(cluster::cluster, Some(in_script::cluster)), "SLOTS, SHARDS, NODES, INFO, MYID and KEYSLOT, on the cluster port."),
    ("readonly", 1, V0_1, Keys::None, USUALLY, Absent, Other, Connection(cluster::readonly, Some(in_script::cluster)), "Allows reads from a replica, on the cluster port."),
    ("readwrite", 1, V0_1, Keys::None, USUALLY, Absent, Other, Connection(cluster::readwrite, Some(in_script::cluster)), "Undoes READONLY."),
]);

/// Stands in for `MEMORY` when that names no key.
#[rustfmt::skip]
pub static MEMORY_OF_SERVER: Command = connection_row(Group::Generic,
    ("memory", 2, V0_1, Keys::None, USUALLY, Absent, Statistics, Connection(info::memory, Some(in_script::memory)), ""));
