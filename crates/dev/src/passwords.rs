//! The files under `--dir` that say which cells exist: `cells/<name>`, holding the password.

use std::fs::{self, DirBuilder, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use dunlin_proto::{CatalogId, CellName};

pub(crate) struct Passwords {
    folder: PathBuf,
    /// Keeps a second `dunlin dev` off the same directory.
    _lock: File,
}

impl Passwords {
    pub fn open(dir: &Path) -> anyhow::Result<Self> {
        let folder = dir.join("cells");
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let lock = File::create(dir.join("lock"))?;
        lock.try_lock().ok().with_context(|| {
            format!("another `dunlin dev` is using {}; stop it, or pass --dir", dir.display())
        })?;
        let passwords = Self { folder, _lock: lock };
        for name in passwords.names()? {
            // The machine went down while this cell was being made, and nobody was told of it.
            if passwords
                .get(&name)
                .ok()
                .flatten()
                .is_some_and(|password| password.trim_matches('\0').is_empty())
            {
                passwords.remove(&name)?;
            }
        }
        Ok(passwords)
    }

    /// What the store knows the catalogs of this directory by. They can share one identity, and so start
    /// without waiting, because the lock lets only one exist at a time.
    pub fn catalog_identity(&self) -> anyhow::Result<CatalogId> {
        let path = self.folder.with_file_name("identity");
        if let Some(identity) = fs::read_to_string(&path).ok().and_then(|text| text.trim().parse().ok()) {
            return Ok(identity);
        }
        let identity = CatalogId::random();
        fs::write(path, format!("{identity}\n"))?;
        Ok(identity)
    }

    pub fn names(&self) -> anyhow::Result<Vec<CellName>> {
        let entries = fs::read_dir(&self.folder)?.collect::<Result<Vec<_>, _>>()?;
        Ok(entries.iter().filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect())
    }

    pub fn get(&self, name: &CellName) -> anyhow::Result<Option<String>> {
        match fs::read_to_string(self.folder.join(name.as_str())) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => Ok(Some(result?.trim().to_owned())),
        }
    }

    /// The file is there at once, so that it settles a race, and is durable once the returned function has run.
    pub fn create(&self, name: &CellName) -> anyhow::Result<impl FnOnce() -> std::io::Result<()> + use<>> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        writeln!(file, "{}", dunlin_catalog::generate_password())?;
        let (file, folder) = (file.persist_noclobber(self.folder.join(name.as_str()))?, self.folder.clone());
        Ok(move || file.sync_all().and_then(|()| File::open(folder)?.sync_all()))
    }

    pub fn remove(&self, name: &CellName) -> anyhow::Result<()> {
        fs::remove_file(self.folder.join(name.as_str()))?;
        Ok(File::open(&self.folder)?.sync_all()?)
    }
}
