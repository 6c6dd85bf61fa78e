//! Copies a map's log from the robot, while it may still be growing.
//!
//! Only a compaction rewrites the log, so a copy lacks only the ends of files. The new state is put together and verified in
//! a folder inside the destination, where a broken download waits for the next try, and is then moved into place.

mod cksum;
mod remote;

use super::maps;
use cksum::cksum;
use remote::{Listing, Remote};
use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use voxroam_core::error::{Context, Error, Result, bail};
use voxroam_store::folder::{self, LOG};
use voxroam_store::segment::{HEADER_BYTES, Header};
use voxroam_store::{MapReader, compact, repair};

const STAGING: &str = ".pull";
const GROUP_ADVICE: &str = "The SSH user must be in the group voxroam there";

/// A robot that has been logged in to, and the place on it that the user named.
pub(crate) struct Robot {
    remote: Remote,
    host: String,
    path: String,
}

pub(crate) struct Pulled {
    /// The map's path on the robot.
    pub map: String,
    pub fetched: u64,
    pub total: u64,
    pub keyframes: usize,
}

/// Splits `[USER@]HOST[:MAP]`. An IPv6 address stands in brackets.
fn split(source: &str) -> Result<(String, &str)> {
    let bracket = source.find('[').filter(|&open| !source[..open].contains(':')).and_then(|_| source.find(']'));
    let colon = source.char_indices().find(|&(at, c)| c == ':' && Some(at) > bracket).map(|(at, _)| at);
    let (host, map) = colon.map_or((source, ""), |at| (&source[..at], &source[at + 1..]));
    let host = host.replace(['[', ']'], "");
    let odd = |c: char| !c.is_alphanumeric() && !"@._-:%+\\".contains(c);
    if host.split('@').any(|part| part.is_empty() || part.starts_with('-')) || host.contains(odd) {
        bail!("{source:?} does not name a host. Write [USER@]HOST[:MAP]");
    }
    Ok((host, map))
}

impl Robot {
    pub fn connect(source: &str, rsh: Option<&str>) -> Result<Self> {
        let (host, name) = split(source)?;
        let mut remote = Remote::connect(&host, rsh)?;
        // The leading ./ keeps a name that starts with a dash from being taken for an option.
        let in_home = format!("./{}", name.strip_prefix("~/").unwrap_or(name));
        let path = match name {
            "" => remote.maps_folder()?,
            _ if name.starts_with('/') => name.into(),
            _ if name.trim_end_matches('/').contains('/') => in_home,
            _ => {
                let in_maps = format!("{}/{name}", remote.maps_folder()?);
                if remote.is_folder(&in_maps)? || !remote.is_folder(&in_home)? { in_maps } else { in_home }
            }
        };
        if !remote.is_folder(&path)? {
            bail!(NotFound: "{host}: {path:?} does not exist or cannot be read. {GROUP_ADVICE}; --list shows the maps");
        }
        Ok(Self { remote, host, path })
    }

    /// The maps in the folder and their sizes in KiB: the renamed ones, then the service's, the latest last.
    pub fn list(&mut self) -> Result<Vec<(String, u64)>> {
        let mut found = self.remote.maps(&self.path)?;
        found.sort_by_key(|(name, _)| maps::number(name));
        if found.is_empty() {
            bail!(NotFound: "{}: no map in {:?}, or none that can be read. {GROUP_ADVICE}", self.host, self.path);
        }
        Ok(found)
    }

    /// Brings `dest` up to date with the map named, or with the latest one in the folder named.
    /// `progress` hears the bytes fetched and the bytes to fetch.
    pub fn pull(mut self, dest: &Path, progress: &mut dyn FnMut(u64, u64)) -> Result<Pulled> {
        let mut listing = self.remote.segments(&self.path)?;
        if listing.segments.is_empty() {
            let Some(latest) = self.list()?.pop().filter(|(name, _)| maps::number(name).is_some()) else {
                bail!("{}: the maps in {:?} are not numbered. Name one; --list shows them", self.host, self.path);
            };
            self.path = format!("{}/{}", self.path, latest.0);
            listing = self.remote.segments(&self.path)?;
        }
        let Listing { segments, header } = listing;
        if segments.is_empty() {
            bail!(NotFound: "{}: {:?} holds nothing yet", self.host, self.path);
        }
        let _lock = claim(dest)?;
        let staging = dest.join(STAGING);
        let is_compacted = self.was_compacted_since(dest, &segments)?;
        let usable = if is_compacted { Vec::new() } else { self.usable(dest, &segments)? };
        let mut missing = 0u64;
        for &(number, length) in &segments {
            let have = self.stage(dest, number, length, usable.contains(&number))?;
            missing = missing.saturating_add(length - have);
        }
        let mut fetched = 0;
        for &(number, length) in &segments {
            if !usable.contains(&number) || size(&segment(dest, number)) != length {
                self.complete(&segment(&staging, number), number, length, &mut |count| {
                    fetched += count;
                    progress(fetched, missing.max(fetched));
                })?;
            }
        }
        for stale in numbers(&staging)?.into_iter().filter(|&n| segments.iter().all(|segment| segment.0 != n)) {
            fs::remove_file(segment(&staging, stale)).context(|| staging.display())?;
        }
        // The lengths of the old log would cut a new one short, and what was left would pass for a sound map.
        let staged = File::open(segment(&staging, 0)).and_then(|file| cksum(file.take(HEADER_BYTES as u64))).ok();
        if header.zip(staged).is_some_and(|(listed, staged)| listed != staged) {
            bail!(Busy: "{}: the map was compacted or replaced during the download. Run the same command again", self.host);
        }
        let checked =
            MapReader::open(&staging).context(|| "the download arrived intact, but the robot's map has a fault")?;
        if !is_compacted {
            move_segments(&staging, dest, &segments)?;
        } else if checked.state().continues(&repair::check(dest)?.state) {
            folder::exchange_logs(dest, &staging)?;
        } else {
            return Err(has_more(dest));
        }
        fs::remove_dir_all(&staging).and_then(|()| folder::sync_parent(&staging)).context(|| staging.display())?;
        let total = segments.iter().map(|segment| segment.1).sum();
        Ok(Pulled { map: self.path, fetched, total, keyframes: checked.state().keyframes.len() })
    }

    /// Whether the destination has a copy of the robot's map from before a compaction. Fails if it has another map.
    fn was_compacted_since(&mut self, dest: &Path, segments: &[(u32, u64)]) -> Result<bool> {
        let local = numbers(dest)?;
        if local.is_empty() {
            return Ok(false);
        }
        let mut theirs = Vec::new();
        self.remote.fetch((&self.path, segments[0].0), 0, HEADER_BYTES as u64, |bytes| {
            theirs.extend_from_slice(bytes);
            Ok(())
        })?;
        let ours = local.iter().find_map(|&number| {
            let mut bytes = [0; HEADER_BYTES];
            File::open(segment(dest, number)).and_then(|mut file| file.read_exact(&mut bytes)).ok()?;
            Header::decode(&bytes).ok()
        });
        match [ours, Header::decode(&theirs).ok()].map(|header| header.map(|header| header.identity)) {
            [ours, theirs] if ours == theirs => Ok(false),
            [Some(ours), Some(theirs)] if compact::is_same_map(ours, theirs) => Ok(true),
            _ => {
                bail!(AlreadyExists: "{} holds another map than {}:{:?}. Pull into a new folder", dest.display(), self.host, self.path)
            }
        }
    }

    /// The destination's segments that are the beginnings of the robot's. Fails rather than overwrite anything
    /// that the robot lacks. Only a damaged copy has segments that are fetched again.
    fn usable(&mut self, dest: &Path, segments: &[(u32, u64)]) -> Result<Vec<u32>> {
        let local = numbers(dest)?;
        let Some(&last) = local.last() else { return Ok(local) };
        let (sound, mut usable) = (MapReader::open(dest).is_ok(), Vec::new());
        for number in local {
            let (path, remote) = (segment(dest, number), segments.iter().find(|segment| segment.0 == number));
            let fits = remote.is_some_and(|remote| remote.1 >= size(&path));
            if fits && (sound && number != last || self.matches(&path, number)?) {
                usable.push(number);
            } else if sound || remote.is_none() {
                return Err(has_more(dest));
            }
        }
        Ok(usable)
    }

    /// Starts a staged segment from the longest beginning at hand, and returns its length.
    fn stage(&self, dest: &Path, number: u32, length: u64, usable: bool) -> Result<u64> {
        let (old, staged) = (segment(dest, number), segment(&dest.join(STAGING), number));
        let at_hand = if usable { size(&old) } else { 0 };
        if size(&staged) <= at_hand || size(&staged) > length {
            let _ = fs::remove_file(&staged);
            // A segment that will grow is copied, so that the earlier copy is not touched.
            if usable && (at_hand < length || fs::hard_link(&old, &staged).is_err()) {
                fs::copy(&old, &staged).and_then(|_| File::open(&staged)?.sync_all()).context(|| staged.display())?;
            }
        }
        Ok(size(&staged).min(length))
    }

    /// Fetches the rest of a staged segment. If the whole then differs from the robot's, fetches all of it.
    fn complete(&mut self, staged: &Path, number: u32, length: u64, count: &mut dyn FnMut(u64)) -> Result<()> {
        for _ in 0..2 {
            let mut file = File::options().create(true).append(true).open(staged).context(|| staged.display())?;
            let have = size(staged).min(length);
            self.remote.fetch((&self.path, number), have, length - have, |bytes| {
                count(bytes.len() as u64);
                file.write_all(bytes).context(|| staged.display())
            })?;
            file.sync_all().context(|| staged.display())?;
            if self.matches(staged, number)? {
                return Ok(());
            }
            fs::remove_file(staged).context(|| staged.display())?;
        }
        bail!(
            "{}: the checksum of {} failed twice. Was the map deleted, replaced or compacted meanwhile?",
            self.host,
            folder::segment_name(number)
        )
    }

    /// Whether a local file is the beginning of the robot's segment.
    fn matches(&mut self, path: &Path, number: u32) -> Result<bool> {
        let ours = File::open(path).and_then(cksum).context(|| path.display())?;
        Ok(self.remote.checksum(&self.path, number, size(path))? == ours)
    }
}

fn has_more(dest: &Path) -> Error {
    Error::new(format!(
        "{} holds data that the robot's map lacks: it was extended here, or the robot lost its last seconds in a \
         power cut. It is left as it is. Pull into a new folder",
        dest.display()
    ))
}

/// In rising order, so that the destination is a sound map after each step.
fn move_segments(staging: &Path, dest: &Path, segments: &[(u32, u64)]) -> Result<()> {
    fs::create_dir_all(dest.join(LOG)).context(|| dest.display())?;
    segments.iter().try_for_each(|&(number, _)| {
        let to = segment(dest, number);
        fs::rename(segment(staging, number), &to).and_then(|()| folder::sync_parent(&to)).context(|| to.display())
    })
}

/// Locks the destination, which must be new, empty, a map or an unfinished pull.
fn claim(dest: &Path) -> Result<File> {
    fs::create_dir_all(dest).context(|| format!("{}: cannot make the folder", dest.display()))?;
    let lock = folder::lock(dest)?;
    let mut entries = fs::read_dir(dest).context(|| dest.display())?.flatten();
    if folder::segments(dest)?.is_none() && entries.any(|entry| entry.file_name() != STAGING) {
        bail!(AlreadyExists: "{}: the folder holds other files and is not a map. Choose a new or empty folder", dest.display());
    }
    fs::create_dir_all(dest.join(STAGING).join(LOG)).context(|| dest.display())?;
    Ok(lock)
}

fn numbers(map: &Path) -> Result<Vec<u32>> {
    Ok(folder::segments(map)?.unwrap_or_default())
}

fn segment(map: &Path, number: u32) -> PathBuf {
    folder::segment_path(&map.join(LOG), number)
}

/// Zero for a file that is not there.
fn size(path: &Path) -> u64 {
    path.metadata().map_or(0, |metadata| metadata.len())
}

/// Lets the fuzzer choose what the robot answers.
#[cfg(test)]
pub(crate) mod fuzz {
    use super::{Remote, Robot};

    pub(crate) fn seeds() -> Vec<Vec<u8>> {
        let answers = "|map-0001,4,|00000000.vxlog,9,|123456789|930766865 9,|";
        vec![answers.replace('|', "voxroam-end,").replace(',', "\0").into()]
    }

    pub(crate) fn run(bytes: &[u8]) {
        let folder = tempfile::tempdir().unwrap();
        let remote = Remote::over("robot", std::io::sink(), std::io::Cursor::new(bytes.to_vec()));
        let _ = Robot { remote, host: "robot".into(), path: "/maps".into() }
            .pull(&folder.path().join("copy"), &mut |_, _| {});
        assert!(folder.path().read_dir().unwrap().all(|entry| entry.unwrap().file_name() == "copy"));
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn the_host_is_never_an_option_and_the_map_is_all_that_follows_the_colon() {
        for (source, host, map) in [
            ("robot", "robot", ""),
            ("me@robot:-a b:'[c]'", "me@robot", "-a b:'[c]'"),
            ("me@[::1]:/maps", "me@::1", "/maps"),
        ] {
            assert_eq!(split(source).unwrap(), (host.into(), map));
        }
        assert!(["-v", "me@-v:map", ":map", "a b", "./folder", "me@"].iter().all(|source| split(source).is_err()));
    }
}
