mod database;
pub mod prefix;
pub mod program;
pub mod repository;
pub mod server;

pub use program::*;
pub use repository::*;
pub use serde_json::{Value, json};
pub use server::*;
