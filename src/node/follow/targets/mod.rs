//! Checks that the server has the targets that the roles list, and keeps some. A bad target only ever gives a warning.

mod batch;
mod checker;
mod contents;
mod download;
mod keeper;
mod mending;
mod pass;
mod queue;

pub(super) use checker::TargetChecker;
pub(super) use download::targets_server;
pub(super) use keeper::Keeper;
pub(super) use mending::mend_a_target;
