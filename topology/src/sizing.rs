//! How a node's memory follows from `maxMemory`. The node enforces the parts, and the operator asks for the sum.

const MIB: u64 = 1 << 20;
const LARGEST_VALUE_BYTES: u64 = 64 * MIB;
/// Code, stacks, tables at their smallest, the topology, and buffers between nodes.
const BASE_BYTES: u64 = 32 * MIB;

/// The replication log that is kept so that a replica can resume after a break.
pub fn backlog_bytes(max_memory_bytes: u64) -> u64 {
    (max_memory_bytes / 16).clamp(MIB, 64 * MIB)
}

/// The replies to forwarded writes that a shard keeps until their senders have heard them. They are few and small while
/// all is well, so the container has no room set aside for them.
pub fn recorded_reply_bytes(max_memory_bytes: u64) -> u64 {
    (max_memory_bytes / 16).clamp(8 * MIB, 64 * MIB)
}

/// Requests and replies in transit that all clients share. When it is used up they take turns.
pub fn client_pool_bytes(max_memory_bytes: u64) -> u64 {
    8 * MIB + max_memory_bytes.min(LARGEST_VALUE_BYTES) / 2 + max_memory_bytes / 32
}

/// Requests and replies in transit that one client at a time may have beside the pool.
pub fn client_buffer_bytes(max_memory_bytes: u64) -> u64 {
    max_memory_bytes.min(LARGEST_VALUE_BYTES) * 3 / 2 + 32 * MIB
}

/// Subscriptions and unread messages together. Most caches have none, so the container has no room set aside for them.
pub fn message_bytes(max_memory_bytes: u64) -> u64 {
    (max_memory_bytes / 4).clamp(32 * MIB, 256 * MIB)
}

/// The most data that a move may leave in a node that cannot evict it. What passes `maxMemory` takes the room of buffers, so
/// with much more the container would be killed.
pub fn overfull_bytes(max_memory_bytes: u64) -> u64 {
    max_memory_bytes + client_buffer_bytes(max_memory_bytes) / 2
}

/// The container's memory request and limit, in whole mebibytes.
pub fn container_bytes(max_memory_bytes: u64) -> u64 {
    let fragmentation = max_memory_bytes / 5;
    let value_being_replicated = max_memory_bytes.min(LARGEST_VALUE_BYTES);
    let buffers = backlog_bytes(max_memory_bytes) + client_buffer_bytes(max_memory_bytes) + value_being_replicated;
    (BASE_BYTES + max_memory_bytes + fragmentation + buffers).next_multiple_of(MIB)
}
