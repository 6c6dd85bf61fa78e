//! The map on disk: an append-only, checksummed log from which all else can be rebuilt.
//! `docs/map-format.md` specifies the bytes.

mod archive;
mod archives;
pub mod block_file;
mod by_keyframe;
mod codec;
pub mod compact;
pub mod draft;
#[cfg(test)]
mod draft_tests;
mod edges;
pub mod fixtures;
pub mod folder;
pub mod format;
mod index_folder;
mod outage;
mod reader;
pub mod repair;
mod retire;
pub mod rewrite;
mod scan;
pub mod segment;
mod state;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

pub use archive::Archive;
pub use archives::Archives;
pub use by_keyframe::ByKeyframe;
pub use edges::Edges;
pub use index_folder::IndexFolder;
pub use outage::Health;
pub use reader::MapReader;
pub use state::MapState;
pub use writer::{Appender, MapWriter, Mode};
