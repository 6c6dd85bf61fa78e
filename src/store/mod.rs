//! The map on disk: an append-only, checksummed log from which all else can be rebuilt.
//! `docs/map-format.md` specifies the bytes.

mod archive;
pub(crate) mod block_file;
mod codec;
mod edges;
#[cfg(test)]
pub(crate) mod fixtures;
pub(crate) mod folder;
mod reader;
pub(crate) mod repair;
mod scan;
pub(crate) mod segment;
mod shelves;
mod state;
mod tail;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use archive::Archive;
pub(crate) use edges::Edges;
pub(crate) use reader::MapReader;
pub(crate) use shelves::Shelves;
pub(crate) use state::MapState;
pub(crate) use writer::MapWriter;
pub use writer::Mode;
