//! The file under `--dir` that says which cells exist, and holds their passwords.
//!
//! Each line is JSON, `["name","password"]` or `["name",null]` for a deletion, and the last for a name counts. A line
//! is appended because that is several times quicker than making a file, and each start drops those that are out of
//! date. A file `cells/<name>` that holds a password is taken in then.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use dunlin_proto::{CatalogId, CellName};
use parking_lot::Mutex;

pub(crate) struct Passwords {
    dir: PathBuf,
    /// Held while the file is appended to.
    by_name: Mutex<BTreeMap<CellName, String>>,
    file: Arc<File>,
    /// Keeps a second `dunlin dev` off the same directory.
    _lock: File,
}

/// The break comes first, so that a line which was cut short does not spoil the next.
fn line(name: &CellName, password: Option<&str>) -> String {
    format!("\n{}", serde_json::json!([name, password]))
}

fn read(path: &Path) -> io::Result<BTreeMap<CellName, String>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        result => result?,
    };
    let mut by_name = BTreeMap::new();
    for (number, line) in (1..).zip(bytes.split(|&byte| byte == b'\n')).filter(|(_, line)| !line.is_empty()) {
        match serde_json::from_slice(line) {
            Ok((name, Some(password))) => drop(by_name.insert(name, password)),
            Ok((name, None)) => drop(by_name.remove(&name)),
            Err(_) => tracing::warn!(
                "dropping line {number} of {}, which is damaged; see `dunlin cell list --retained`",
                path.display()
            ),
        }
    }
    Ok(by_name)
}

impl Passwords {
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(dir)
            .with_context(|| format!("cannot create {}", dir.display()))?;
        let lock = File::create(dir.join("lock"))?;
        lock.try_lock().ok().with_context(|| {
            format!("another `dunlin dev` is using {}; stop it, or pass --dir", dir.display())
        })?;

        let path = dir.join("passwords");
        let mut by_name = read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut taken_in = Vec::new();
        for entry in fs::read_dir(dir.join("cells")).into_iter().flatten().flatten() {
            let name = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if let (Some(name), Ok(password)) = (name, fs::read_to_string(entry.path())) {
                by_name.insert(name, password.trim().to_owned());
                taken_in.push(entry.path());
            }
        }
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        let lines: String = by_name.iter().map(|(name, password)| line(name, Some(password))).collect();
        file.write_all(lines.as_bytes())?;
        file.as_file().sync_all()?;
        let file = Arc::new(file.persist(path)?);
        File::open(dir)?.sync_all()?;
        taken_in.iter().try_for_each(fs::remove_file)?;
        Ok(Self { dir: dir.to_owned(), by_name: by_name.into(), file, _lock: lock })
    }

    /// What the store knows the catalogs of this directory by. They can share one identity, and so start
    /// without waiting, because the lock lets only one exist at a time.
    pub fn catalog_identity(&self) -> anyhow::Result<CatalogId> {
        let path = self.dir.join("identity");
        if let Some(identity) = fs::read_to_string(&path).ok().and_then(|text| text.trim().parse().ok()) {
            return Ok(identity);
        }
        let identity = CatalogId::random();
        fs::write(path, format!("{identity}\n"))?;
        Ok(identity)
    }

    pub fn names(&self) -> Vec<CellName> {
        self.by_name.lock().keys().cloned().collect()
    }

    pub fn get(&self, name: &CellName) -> Option<String> {
        self.by_name.lock().get(name).cloned()
    }

    /// Gives the cell a password, unless it has one. That is durable once the returned future, which has begun, ends.
    pub fn create(&self, name: &CellName) -> io::Result<impl Future<Output = io::Result<()>> + use<>> {
        let mut by_name = self.by_name.lock();
        if !by_name.contains_key(name) {
            let password = dunlin_catalog::generate_password();
            (&*self.file).write_all(line(name, Some(&password)).as_bytes())?;
            by_name.insert(name.clone(), password);
        }
        Ok(self.sync())
    }

    pub async fn remove(&self, name: &CellName) -> io::Result<()> {
        {
            let mut by_name = self.by_name.lock();
            (&*self.file).write_all(line(name, None).as_bytes())?;
            by_name.remove(name);
        }
        self.sync().await
    }

    fn sync(&self) -> impl Future<Output = io::Result<()>> + use<> {
        let file = self.file.clone();
        let synced = tokio::task::spawn_blocking(move || file.sync_data());
        async { synced.await? }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[tokio::test]
    async fn passwords_outlast_a_torn_line_and_are_taken_in_from_single_files() {
        let dir = tempfile::tempdir().unwrap();
        let [filed, gone, kept] = ["filed", "gone", "kept"].map(|name| name.parse::<CellName>().unwrap());
        fs::create_dir(dir.path().join("cells")).unwrap();
        fs::write(dir.path().join("cells/filed"), "secret\n").unwrap();
        fs::write(dir.path().join("cells/garbled"), [0xff]).unwrap();

        let passwords = Passwords::open(dir.path()).unwrap();
        passwords.create(&gone).unwrap().await.unwrap();
        (&*passwords.file).write_all(b"\n[\"torn\",\"pass\0\0\xff").unwrap();
        passwords.create(&kept).unwrap().await.unwrap();
        let password = passwords.get(&kept).unwrap();
        passwords.create(&kept).unwrap().await.unwrap();
        passwords.remove(&gone).await.unwrap();
        drop(passwords);

        let passwords = Passwords::open(dir.path()).unwrap();
        assert_eq!(*passwords.by_name.lock(), [(filed, "secret".to_owned()), (kept, password)].into());
        assert_eq!(passwords.file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert!(!dir.path().join("cells/filed").exists());
    }
}
