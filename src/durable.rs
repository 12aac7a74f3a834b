//! Makes many files durable at once.

use std::{fs::File, path::Path};

/// One call for all the files, where a sync of each would take far longer than writing them.
pub fn sync_file_system(folder: &Path) -> std::io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::fs::syncfs(File::open(folder)?)?;
    #[cfg(not(target_os = "linux"))]
    rustix::fs::sync();
    File::open(folder)?.sync_all()
}
