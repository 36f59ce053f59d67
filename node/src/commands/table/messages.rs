//! Pub/sub.

use super::rows::{USUALLY, V0_2, connection_row, rows};
use crate::commands::Subject::Unsubscription;
use crate::{
    commands::{
        Action::Connection,
        Allowed, Command, Group, Keys,
        Secrets::Absent,
        Subject::{Message, Subscription, Topics},
        in_script,
        pubsub::{publish, pubsub, subscribe, unsubscribe},
    },
    messages::Kind::{Channel, Pattern, ShardChannel},
};

const TO_SUBSCRIBE: Allowed = Allowed { while_subscribed: true, ..USUALLY };

#[rustfmt::skip]
pub const ROWS: &[Command] = rows!(connection_row, Group::PubSub, [
    ("subscribe", -2, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Subscription(Channel), Connection(subscribe, None), "Listens to channels."),
    ("unsubscribe", -1, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Unsubscription(Channel), Connection(unsubscribe, None), "Stops listening to some channels, or to all."),
    ("psubscribe", -2, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Subscription(Pattern), Connection(subscribe, None), "Listens to the channels that match patterns."),
    ("punsubscribe", -1, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Unsubscription(Pattern), Connection(unsubscribe, None), "Drops some patterns, or all."),
    ("publish", 3, V0_2, Keys::None, USUALLY, Absent, Message(Channel), Connection(publish, Some(in_script::publish)), "Sends a message, and counts its receivers in the whole cache."),
    ("ssubscribe", -2, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Subscription(ShardChannel), Connection(subscribe, None), "Listens to shard channels, through any node."),
    ("sunsubscribe", -1, V0_2, Keys::None, TO_SUBSCRIBE, Absent, Unsubscription(ShardChannel), Connection(unsubscribe, None), "Stops listening to some shard channels, or to all."),
    ("spublish", 3, V0_2, Keys::None, USUALLY, Absent, Message(ShardChannel), Connection(publish, Some(in_script::publish)), "Sends a message to a shard channel, through any node."),
    ("pubsub", -2, V0_2, Keys::None, USUALLY, Absent, Topics, Connection(pubsub, Some(in_script::pubsub)), "CHANNELS, NUMSUB, NUMPAT, SHARDCHANNELS and SHARDNUMSUB."),
]);
