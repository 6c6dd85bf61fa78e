//! Output files that appear whole or not at all.

use crate::error::{Context, Result, bail};
use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

/// A file being written under another name. Until [`Output::commit`], whatever is at its path stays as it was.
pub(crate) struct Output {
    path: PathBuf,
    /// None for a pipe or a device, which is written in place.
    draft: Option<(PathBuf, PathBuf)>,
    file: BufWriter<File>,
}

impl Output {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let Some(name) = target.file_name().filter(|_| !target.is_dir()) else {
            bail!("{}: this is a folder. Give a file name", path.display());
        };
        let draft = fs::metadata(path).map_or(true, |found| found.is_file()).then(|| {
            let name: String = name.to_string_lossy().chars().take(48).collect();
            (target.with_file_name(format!(".{name}.{:08x}.part", fastrand::u32(..))), target.clone())
        });
        let file = File::create(draft.as_ref().map_or(path, |(draft, _)| draft));
        let file = file.context(|| format!("{}: cannot write there", path.display()))?;
        Ok(Self { path: path.to_owned(), draft, file: BufWriter::with_capacity(1 << 16, file) })
    }

    pub(crate) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.file.write_all(bytes).context(|| self.path.display())
    }

    pub(crate) fn commit(mut self) -> Result<()> {
        self.publish().context(|| self.path.display())
    }

    fn publish(&mut self) -> io::Result<()> {
        self.file.flush()?;
        if let Some((draft, target)) = &self.draft {
            self.file.get_ref().sync_data()?;
            fs::rename(draft, target)?;
        }
        self.draft = None;
        Ok(())
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        if let Some((draft, _)) = &self.draft {
            let _ = fs::remove_file(draft);
        }
    }
}
