//! The one place that reads users' text files, however an editor or a spreadsheet saved them.
//!
//! [`Lines`] undoes the encoding, [`Table`] finds the rows under comments and headers, and `fields` splits a row.

mod fields;
mod header;
mod lines;
mod table;
#[cfg(test)]
mod tests;

pub use fields::{Stamp, image_entries, number, split};
pub use header::Columns;
pub use lines::{Lines, read, read_lossy};
pub use table::Table;
