//! The stored form of records, which `docs/map-format.md` specifies.
//!
//! Each released format has types of its own, made of plain numbers, which never change. The model's types are
//! converted here, so they can change freely. A new format gets a module beside the others, and a record number
//! under which it keeps whatever it adds or changes. Old records keep their numbers, and are migrated as they are read.

#[cfg(test)]
mod tests;
mod v1;
mod v2;
mod v2_view;

pub(crate) use v1::View;
pub(crate) use v2_view::ViewTail;

use voxroam_core::model::Record;

/// Every record of [`v2`] follows this number, the first that format 1 left free.
const V2: u8 = 13;

pub fn encode(record: &Record) -> postcard::Result<Vec<u8>> {
    match v1::Record::of(record) {
        Some(unchanged) => postcard::to_stdvec(&unchanged),
        None => postcard::to_stdvec(&(V2, v2::Record::of(record).ok_or(postcard::Error::SerdeSerCustom)?)),
    }
}

/// What a stored record amounts to. None if the bytes are no record of any format that this program knows.
pub fn decode(payload: &[u8]) -> Option<Vec<Record>> {
    if let [V2, rest @ ..] = payload {
        return Some(vec![postcard::from_bytes::<v2::Record>(rest).ok()?.into_model()?]);
    }
    Some(match postcard::from_bytes::<v1::Record>(payload).ok()?.into_model()? {
        // In format 1, an edge replaced those of every kind between its ends.
        Record::Edge(edge) => {
            vec![Record::EdgeDropped { target: edge.target, source: edge.source, kind: None }, Record::Edge(edge)]
        }
        other => vec![other],
    })
}
