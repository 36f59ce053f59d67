//! Running one data command, whoever asked for it: a client, another node or a script.

use super::{Access, Action, CommandError, Context, Group, Request, capacity::check_capacity, void_after_write};

impl Context<'_, '_, '_> {
    /// Appends the command's reply, or its error. Its keys must be locked.
    #[inline(always)]
    pub fn run(&mut self, request: Request<'_>) {
        let (node, start) = (self.node, self.reply.out.len());
        request.for_each_key(|key| {
            if let Some(weight) = node.hot_keys().note(key, self.clock_ms)
                && request.command.access == Access::Read
                && request.command.group != Group::Internal
            {
                node.insights().note_read(key, self.txn.contains(key), weight);
            }
        });
        let outcome = match request.command.action {
            Action::Data(handler) if request.command.concerns_capacity() && node.store().evicts_only_expiring() => {
                check_capacity(self.txn, request, 0).and_then(|()| handler(self, request))
            }
            Action::Data(handler) => handler(self, request),
            Action::Refuse(refusal) => Err(refusal(request)),
            _ => Err(CommandError::fixed("ERR this command cannot be forwarded")),
        };
        if request.command.writes() {
            void_after_write(self, request);
            request.for_each_key(|key| node.write_counts().add(key.place));
        }
        if let Err(error) = outcome {
            self.reply.out.truncate(start);
            request.write_error(self.reply.out, &error.0);
        }
    }
}
