//! The two small languages inside a DASH manifest: URL templates and durations.

use tributary_wire::MAX_PATH_BYTES;

/// No file name is longer, so no number in one is padded wider.
const MAX_WIDTH: usize = 255;

/// What a template's identifiers stand for.
#[derive(Clone, Copy)]
pub(super) struct Values<'a> {
    pub(super) id: &'a str,
    pub(super) bandwidth: u64,
    pub(super) number: u64,
    pub(super) time: u64,
}

/// Fills in a template like `$RepresentationID$/$Number%05d$.m4s`.
pub(super) fn expand(template: &str, values: Values) -> Option<String> {
    let mut uri = String::new();
    for (place, piece) in template.split('$').enumerate() {
        let (name, format) = piece.split_once('%').unwrap_or((piece, "1d"));
        let padded = |number: u64| {
            let width = format.strip_suffix('d')?.parse().ok().filter(|&w| w <= MAX_WIDTH)?;
            Some(format!("{number:0width$}"))
        };
        match name {
            _ if place % 2 == 0 => uri += piece,
            "" => uri += "$",
            "RepresentationID" => uri += values.id,
            "Bandwidth" => uri += &padded(values.bandwidth)?,
            "Number" => uri += &padded(values.number)?,
            "Time" => uri += &padded(values.time)?,
            _ => return None,
        }
        if uri.len() > MAX_PATH_BYTES || place > MAX_PATH_BYTES {
            return None;
        }
    }
    Some(uri)
}

/// The seconds in a duration like `PT1H2M3.5S`.
pub(super) fn seconds(duration: &str) -> Option<f64> {
    const DAY: f64 = 86_400.0;
    let (mut total, mut in_time) = (0.0, false);
    for field in duration.trim().strip_prefix('P')?.split_inclusive(char::is_alphabetic) {
        let (number, unit) = field.split_at_checked(field.len() - 1)?;
        let scale = match (unit, in_time) {
            ("T", false) => {
                in_time = true;
                continue;
            }
            ("Y", false) => 365.0 * DAY,
            ("M", false) => 30.0 * DAY,
            ("D", false) => DAY,
            ("H", true) => 3600.0,
            ("M", true) => 60.0,
            ("S", true) => 1.0,
            _ => return None,
        };
        total += number.parse::<f64>().ok()? * scale;
    }
    Some(total)
}
