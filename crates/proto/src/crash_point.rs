//! Named places where a test can stop a process, to kill it or a peer between any two steps.
//!
//! They do nothing unless `DUNLIN_CRASH_POINTS` names a directory. A process that comes to a point
//! for which a file of that name exists there creates `<name>.reached`, and waits until the first
//! file is removed.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

static DIRECTORY: LazyLock<Option<PathBuf>> =
    LazyLock::new(|| std::env::var_os("DUNLIN_CRASH_POINTS").map(PathBuf::from));

const POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_POLLS: u32 = 24_000;

pub async fn reach(name: &str) {
    let Some(directory) = DIRECTORY.as_ref() else { return };
    let armed = directory.join(name);
    if !armed.exists() || std::fs::write(directory.join(format!("{name}.reached")), "").is_err() {
        return;
    }
    for _ in 0..MAX_POLLS {
        if !armed.exists() {
            return;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}
