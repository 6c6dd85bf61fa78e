//! A calibration written as plain numbers, in any of the ways that people write them down.

use super::{Calibration, distortion, from_matrix, uncommented};
use crate::text;
use voxroam_core::error::{Result, bail};

const NAMES: [&str; 4] = ["fx", "fy", "cx", "cy"];
/// Distortion coefficients are smaller. Larger ones come of decimal commas taken for separators.
const LARGEST_COEFFICIENT: f64 = 20.0;

/// Whether a line has a field for each of a header's names, one of them a label such as the camera's name.
fn is_labelled_row(line: &str, names: usize) -> bool {
    let (fields, numbers) = (text::split(line).count(), text::split(line).filter_map(text::number).count());
    fields == names && (4..fields.min(8)).contains(&numbers)
}

/// Four numbers, alone or under a header or each after its name; those and a distortion; or a matrix.
pub(super) fn parse(text: &str) -> Result<Calibration> {
    let (mut numbers, mut named, mut header) = (Vec::new(), [None; 4], None);
    // A column of four is one row, whose commas can only be decimal marks.
    let rows: Vec<&str> = text.lines().map(uncommented).filter(|line| !line.trim().is_empty()).collect();
    if let Some(Ok(column)) =
        rows.iter().map(|row| text::number(row.trim())).collect::<Option<Vec<_>>>().map(Vec::try_into)
    {
        return Ok(Calibration::pinhole(column, ""));
    }
    for line in text.lines() {
        let bare = line.to_lowercase().replace(['=', ':', '[', ']', '(', ')'], " ");
        let names: Vec<&str> = text::split(bare.trim_start_matches(['#', ' '])).collect();
        let columns = NAMES.map(|name| names.iter().position(|&field| field == name));
        if names.iter().all(|field| text::number(field).is_none()) {
            header = columns.into_iter().collect::<Option<Vec<_>>>().map(|at| (at, names.len())).or(header);
        } else if let Some((columns, _)) = header.as_ref().filter(|(_, count)| is_labelled_row(&bare, *count)) {
            named = std::array::from_fn(|i| text::number(names.get(columns[i])?));
        } else if let Some(row) = text::split(&bare).map(text::number).collect::<Option<Vec<_>>>() {
            numbers.extend(row);
        } else if !uncommented(line).trim().is_empty() {
            for (value, column) in named.iter_mut().zip(columns) {
                *value = column.and_then(|column| text::number(names.get(column + 1)?)).or(*value);
            }
        }
    }
    if let [Some(fx), Some(fy), Some(cx), Some(cy)] = named {
        return Ok(Calibration::pinhole([fx, fy, cx, cy], ""));
    }
    if let Some(intrinsics) = from_matrix(&numbers).filter(|_| numbers.len() <= 16) {
        return Ok(Calibration::pinhole(intrinsics, ""));
    }
    let columns = header.filter(|(_, count)| *count == numbers.len()).map(|(columns, _)| columns);
    match (columns, &numbers[..]) {
        (Some(columns), _) if numbers.len() < 8 => {
            Ok(Calibration::pinhole(std::array::from_fn(|i| numbers[columns[i]]), ""))
        }
        (_, &[fx, fy, cx, cy, ref k @ ..])
            if matches!(k.len(), 0 | 4 | 5) && k.iter().all(|k| k.abs() < LARGEST_COEFFICIENT) =>
        {
            Ok(Calibration { distortion: distortion("", k)?, ..Calibration::pinhole([fx, fy, cx, cy], "") })
        }
        (_, []) => bail!("it holds no numbers. It should have `fx fy cx cy`, or be a calibration tool's own file"),
        _ => bail!(
            "{} numbers are not `fx fy cx cy`, those and `k1 k2 p1 p2 k3`, or a 3x3 matrix. With decimal commas, \
             separate the numbers by spaces or semicolons",
            numbers.len()
        ),
    }
}
