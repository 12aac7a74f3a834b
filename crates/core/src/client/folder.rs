//! The files in which the client keeps its trusted metadata. The caller does the I/O.

#![expect(async_fn_in_trait, reason = "each caller knows the type, and so whether its futures are Send")]

use anyhow::Result;

use crate::tuf::{Root, Verified};

/// Where trusted metadata is kept. A write is atomic, and durable once it returns.
pub trait MetadataFolder {
    /// Reads the trusted root from the file `root.json`, which a person may have put there.
    async fn root(&self) -> Result<Verified<Root>>;

    async fn read(&self, name: &str) -> Result<Option<Vec<u8>>>;

    async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<()>;

    /// Writes a file that need not be atomic or durable. Use it only for data that is verified again whenever it is
    /// read, since a crash may leave the file damaged. `name` may include a subfolder.
    async fn write_a_copy(&self, name: &str, bytes: Vec<u8>) -> Result<()>;

    async fn remove(&self, name: &str) -> Result<()>;

    /// The names of the files directly in the folder that end in `.json`.
    async fn json_files(&self) -> Result<Vec<String>>;

    /// The full path of the file `name`, to show in an error message.
    fn path_of(&self, name: &str) -> String;
}
