//! The file of `-e`. It is read once, written atomically, and never overwritten unread.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::format::SIGNATURE;
use super::ram_disk::{ConsumingReader, is_in_ram};
use crate::inherited::Inherited;

pub struct MemoryFile {
    path: PathBuf,
    memory_limit: u64,
    /// Held for as long as the server runs.
    _lock: Arc<File>,
}

fn private() -> fs::OpenOptions {
    let mut options = File::options();
    options.write(true).mode(0o600).custom_flags(libc::O_NOFOLLOW);
    options
}

fn starts_with(path: &Path, prefix: &[u8]) -> bool {
    let mut start = vec![0; prefix.len()];
    File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == prefix
}

impl MemoryFile {
    /// Fails early on anything that would prevent the save at shutdown.
    pub fn claim(path: &Path, memory_limit: usize, inherited: &mut Inherited) -> Result<Self> {
        let mut claim = || {
            // Through a link, it is the link's target that must be removed and replaced.
            let path = if path.is_symlink() {
                path.with_file_name("").join(fs::read_link(path)?)
            } else {
                path.to_owned()
            };
            ensure!(
                path.file_name().is_some() && (!path.exists() || path.is_file()),
                "it is not a regular file"
            );
            let lock_path = path.with_added_extension("lock");
            let lock =
                inherited.take_file(&lock_path).map_or_else(|| private().create(true).open(&lock_path), Ok);
            let lock = Arc::new(lock.context("cannot write in its folder")?);
            inherited.keep_file(&lock);
            ensure!(lock.try_lock().is_ok(), "another server uses it");
            let file = Self { path, memory_limit: memory_limit as u64, _lock: lock };
            // Left over from a save that crashed.
            fs::remove_file(file.temporary()).ok();
            Ok(file)
        };
        claim().with_context(|| format!("memory-file (-e) {}", path.display()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn is_in_ram(&self) -> bool {
        is_in_ram(&self.path.with_file_name("."))
    }

    /// memcached leaves a file of exactly `-m`, and after a clean stop a `.meta` file, which is empty if the disk was
    /// full. That is removed here: after a return to memcached it would vouch for a file that has changed.
    fn is_left_by_memcached(&self) -> bool {
        let (meta, has_len) = (self.path.with_added_extension("meta"), |path: &Path, len| {
            path.metadata().is_ok_and(|found| found.len() == len)
        });
        ((starts_with(&meta, b"Tmain") || has_len(&meta, 0)) && fs::remove_file(&meta).is_ok())
            || has_len(&self.path, self.memory_limit)
    }

    /// Clears the way for the next save. On a RAM disk a cache's old file would leave no room for it.
    fn discard(&self) -> Result<String> {
        if (self.is_left_by_memcached() || starts_with(&self.path, SIGNATURE)) && self.is_in_ram() {
            fs::remove_file(&self.path)?;
            return Ok("it is removed, to free the RAM disk".into());
        }
        Ok(format!("it is now {}", self.set_aside()?.display()))
    }

    fn temporary(&self) -> PathBuf {
        self.path.with_added_extension("draft")
    }

    /// Makes a rename or a removal durable.
    fn sync_folder(&self) -> io::Result<()> {
        File::open(self.path.with_file_name("."))?.sync_all()
    }

    fn set_aside(&self) -> Result<PathBuf> {
        let names = (1..10_000).map(|number| self.path.with_added_extension(format!("set-aside-{number}")));
        let free =
            { names }.find(|name| fs::symlink_metadata(name).is_err()).context("too many are set aside")?;
        fs::rename(&self.path, &free).and_then(|()| self.sync_folder())?;
        Ok(free)
    }

    /// After an upgrade. A later crash must not restore it.
    pub fn discard_outdated(&self) {
        match self.path.exists().then(|| self.discard()) {
            Some(Ok(outcome)) => {
                tracing::warn!("{} is older than this cache; {outcome}", self.path.display())
            }
            Some(Err(error)) => {
                tracing::error!("{} is older than this cache: remove it. {error:#}", self.path.display())
            }
            None => {}
        }
    }

    /// Passes the file to `load`, then removes it: after a crash it would restore stale values. `None` is a
    /// cold start.
    pub fn consume<T>(&self, load: impl FnOnce(Box<dyn Read>) -> Result<T>) -> Result<Option<T>> {
        let name = self.path.display();
        let open = || -> io::Result<Box<dyn Read>> {
            match self.is_in_ram().then(|| File::options().read(true).write(true).open(&self.path)) {
                Some(Ok(file)) => Ok(Box::new(ConsumingReader::new(file))),
                _ => Ok(Box::new(File::open(&self.path)?)),
            }
        };
        match open() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => match opened.map_err(Into::into).and_then(load) {
                Ok(loaded) => {
                    let removed = fs::remove_file(&self.path).and_then(|()| self.sync_folder());
                    removed
                        .map(|()| Some(loaded))
                        .with_context(|| format!("cannot remove {name} after reading it"))
                }
                Err(cause) => {
                    let outcome = self
                        .discard()
                        .with_context(|| format!("cannot use {name} ({cause:#}), or set it aside"))?;
                    tracing::warn!("starting cold: cannot use {name}: {cause:#}; {outcome}");
                    Ok(None)
                }
            },
        }
    }

    pub fn write<T>(&self, save: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let write = || -> Result<T> {
            let temporary = private().create_new(true).open(self.temporary())?;
            let saved = save(&temporary)?;
            temporary.sync_all()?;
            if fs::symlink_metadata(&self.path).is_ok() {
                tracing::warn!(
                    "a file had appeared at {}; it is now {}",
                    self.path.display(),
                    self.set_aside()?.display()
                );
            }
            fs::rename(self.temporary(), &self.path).and_then(|()| self.sync_folder())?;
            Ok(saved)
        };
        write().inspect_err(|_| _ = fs::remove_file(self.temporary())).with_context(|| {
            format!("cannot save to {}, so the next start will be cold", self.path.display())
        })
    }
}
