//! The stored form of records, which `docs/map-format.md` specifies.
//!
//! Each released format has types of its own, made of plain numbers, which never change. The model's types are
//! converted here, so they can change freely. A new format gets a module beside [`v1`], with new record numbers
//! for whatever it adds or changes. Old records keep their numbers, and are migrated as they are read.

mod v1;

pub(crate) use v1::View;

use voxroam_core::model::Record;

pub fn encode(record: &Record) -> postcard::Result<Vec<u8>> {
    postcard::to_stdvec(&v1::Record::from(record))
}

/// None if the bytes are no record of any format that this program knows.
pub fn decode(payload: &[u8]) -> Option<Record> {
    postcard::from_bytes::<v1::Record>(payload).ok()?.into_model()
}
