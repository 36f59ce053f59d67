//! `CLIENT`.

use super::{Caller, CommandError, Outcome, Request, blocking, client_list, error::quoted, tracking};
use crate::clients::Replies;

const MAX_LABEL_BYTES: usize = 1024;

pub fn client(caller: &mut Caller, request: Request) -> Outcome {
    let Caller { node, client, reply, now, .. } = caller;
    let (entry, clock_ms) = (&client.entry, now.clock_ms);
    match (request.keyword(1).as_bytes(), request.words()) {
        (b"ID", 2) => reply.integer(entry.id),
        (b"GETNAME", 2) => reply.optional(Some(entry.labels.lock().name.as_bytes()).filter(|name| !name.is_empty())),
        (b"SETNAME", 3) => {
            entry.labels.lock().name = printable(request.arg(2), "Client names")?;
            reply.ok()
        }
        (b"SETINFO", 4) => {
            let mut labels = entry.labels.lock();
            match request.keyword(2).as_bytes() {
                b"LIB-NAME" => labels.library = printable(request.arg(3), "lib-name")?,
                b"LIB-VER" => labels.library_version = printable(request.arg(3), "lib-ver")?,
                _ => return Err(CommandError::new(format!("ERR Unrecognized option '{}'", quoted(request.arg(2))))),
            }
            reply.ok()
        }
        (b"INFO", 2) => reply.text(&client_list::describe(node, entry, clock_ms)),
        (b"LIST", 2..) => return client_list::list(caller, request),
        (b"KILL", 3..) => return client_list::kill(caller, request),
        (b"UNBLOCK", 3 | 4) => {
            let (id, how) = blocking::whom_to_unblock(request, 2)?;
            reply.flag(node.sleepers.unblock(id, how))
        }
        (subcommand @ (b"NO-EVICT" | b"NO-TOUCH" | b"REPLY"), 3) => match (subcommand, request.keyword(2).as_bytes()) {
            // No client is evicted to make room for data, so there is nothing to switch.
            (b"NO-EVICT", b"ON" | b"OFF") | (b"NO-TOUCH", b"OFF") => reply.ok(),
            (b"REPLY", b"ON") => {
                client.replies = Replies::On;
                reply.ok()
            }
            (b"NO-TOUCH", b"ON") => {
                return Err(CommandError::fixed("ERR CLIENT NO-TOUCH is not supported: every read counts as a use"));
            }
            (b"REPLY", mode @ (b"OFF" | b"SKIP")) => {
                let stays_off = mode == b"OFF" || client.replies == Replies::Off;
                client.replies = if stays_off { Replies::Off } else { Replies::SkipNext };
                reply
            }
            _ => return Err(CommandError::SYNTAX),
        },
        (b"GETREDIR", 2) => reply.integer(tracking::redirect_id(client)),
        (b"TRACKING", 3..) => return tracking::switch(caller, request),
        (b"CACHING", 3) => return tracking::caching(caller, request),
        (b"TRACKINGINFO", 2) => return tracking::info(caller, request),
        _ => return Err(CommandError::subcommand("CLIENT", request.arg(1))),
    };
    Ok(())
}

pub fn printable(label: &[u8], what: &str) -> Result<String, CommandError> {
    if label.len() > MAX_LABEL_BYTES {
        return Err(CommandError::new(format!("ERR {what} cannot be longer than {MAX_LABEL_BYTES} bytes.")));
    }
    if !label.iter().all(u8::is_ascii_graphic) {
        return Err(CommandError::new(format!("ERR {what} cannot contain spaces, newlines or special characters.")));
    }
    Ok(String::from_utf8_lossy(label).into())
}
