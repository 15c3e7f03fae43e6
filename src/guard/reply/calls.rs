//! Which of a reply's tool calls stream live, and which are held until they are whole.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::ledger::Ledger;
use crate::{config::Action, wire::reply::ChannelId};

#[derive(Default)]
pub(super) struct Calls {
    pub have_begun: bool,
    /// For each open call that has been decided on, by the channel of its name: whether it streams.
    open: BTreeMap<ChannelId, bool>,
}

impl Calls {
    /// Whether a call's fragments may go out as they come, because no check in force could withhold it.
    pub fn streams(&mut self, ledger: &Ledger, id: ChannelId, name: &str, has_arguments: bool) -> bool {
        if let Some(streams) = self.open.get(&id) {
            return *streams;
        }
        let (guard, policy) = (&ledger.guard, &ledger.guard.reply);
        // A name can come in pieces, and is only known to be whole once the arguments begin.
        if guard.enforces() && (name.is_empty() || (policy.lists_tools() && !has_arguments)) {
            return false;
        }
        let is_forbidden = policy.forbidden_tool(name).is_some_and(|hit| hit.action() == Action::Block);
        let streams = !guard.enforces() || !(is_forbidden || policy.may_edit_call(name));
        self.open.insert(id, streams);
        streams
    }

    pub fn is_any_live(&self) -> bool {
        self.open.values().any(|streams| *streams)
    }

    pub fn end(&mut self, calls: RangeInclusive<ChannelId>) {
        self.open.extract_if(calls, |_, _| true).for_each(drop);
    }
}
