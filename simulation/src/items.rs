//! memcached's clients. Each reads an item with its CAS id and tries to replace it, while others write the same keys through
//! both ports.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    rc::Rc,
};

use ringcache_node::{memcached::number, routing::Router};

use crate::{
    connection::{self, Connection},
    values::{Token, words},
};

const KEYS: Token = 5;

/// What the clients have seen.
#[derive(Clone, Default)]
pub struct Items(Rc<RefCell<Seen>>);

#[derive(Default)]
struct Seen {
    /// By key and CAS id: the value that has had it, and whether a write has been stored with it.
    ids: BTreeMap<(String, u64), (u64, bool)>,
    /// The keys of which a write has been acknowledged. A read may see another before a failover undoes its first write.
    safe_keys: BTreeSet<String>,
}

impl Items {
    /// One client's visit, which writes `token`. It fails with a broken promise, and gives whether a swap was stored.
    pub async fn visit(self, router: Router, token: Token, expects_no_loss: bool) -> Result<bool, String> {
        let (key, mut client) = (format!("item:{}", token % KEYS), Connection::default());
        let value = token.to_string();
        if token.is_multiple_of(7) {
            // This leaves the item with no flags, and no id until somebody asks.
            let set = words([b"SET", key.as_bytes(), format!("+{value}").as_bytes()]);
            if connection::pipeline(&router, &[(0, set)]).await == b"+OK\r\n" {
                self.0.borrow_mut().safe_keys.insert(key);
            }
            return Ok(false);
        }
        let reply = client.memcached(&router, &format!("gets absent {key}\r\n")).await;
        let numbers: Vec<u64> = reply.split_whitespace().filter_map(|word| number(word.as_bytes())).collect();
        let (command, id) = match numbers[..] {
            [] if reply == "END\r\n" => ("add", None),
            [flags, _, id, held]
                if flags == if reply.contains('+') { 0 } else { held } && reply.ends_with("\r\nEND\r\n") =>
            {
                let (earlier, _) = *self.0.borrow_mut().ids.entry((key.clone(), id)).or_insert((held, false));
                (earlier == held)
                    .then_some(("cas", Some(id)))
                    .ok_or(format!("{key} has had the id {id} for two values"))?
            }
            _ => return Err(format!("a memcached client read {reply:?}")),
        };
        let expected = id.map_or(String::new(), |id| format!(" {id}"));
        let request = format!("{command} {key} {token} 0 {}{expected}\r\n{value}\r\n", value.len());
        let must_exist = expects_no_loss && self.0.borrow().safe_keys.contains(&key);
        let reply = client.memcached(&router, &request).await;
        if reply == "STORED\r\n" {
            self.0.borrow_mut().safe_keys.insert(key.clone());
        }
        match (reply.as_str(), id) {
            ("STORED\r\n", None) if must_exist => Err(format!("{key} was lost, and has been added again")),
            ("STORED\r\n", Some(id)) => {
                let was_used =
                    self.0.borrow_mut().ids.get_mut(&(key.clone(), id)).map(|it| std::mem::replace(&mut it.1, true));
                (was_used == Some(false) || !expects_no_loss)
                    .then_some(true)
                    .ok_or(format!("{key}'s id {id} matched twice"))
            }
            ("STORED\r\n" | "NOT_STORED\r\n" | "EXISTS\r\n", _) => Ok(false),
            ("NOT_FOUND\r\n", Some(_)) if !must_exist => Ok(false),
            (error, _) if error.starts_with("SERVER_ERROR") && error.lines().count() == 1 => Ok(false),
            (other, _) => Err(format!("a memcached client that wrote {key} got {other:?}")),
        }
    }
}
