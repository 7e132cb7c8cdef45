//! Rates, sizes, prices and time, and how people write them.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Why some text is not a rate or a size.
#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("\"{text}\" {problem}: write it like {examples}")]
pub struct UnitError {
    text: String,
    problem: &'static str,
    examples: &'static str,
}

/// Reads a number and a unit, to which `scale` gives a value.
fn quantity(
    text: &str,
    examples: &'static str,
    scale: fn(&str) -> Option<f64>,
) -> Result<f64, UnitError> {
    let error = |problem| UnitError { text: text.to_owned(), problem, examples };
    let trimmed = text.trim();
    let (number, unit) =
        trimmed.split_at(trimmed.find(char::is_alphabetic).unwrap_or(trimmed.len()));
    if number.contains(',') {
        return Err(error("has a comma, which could mark decimals or thousands"));
    }
    let number: f64 = number.trim().parse().map_err(|_| error("does not start with a number"))?;
    if number.is_sign_negative() {
        return Err(error("is negative"));
    }
    if unit.is_empty() {
        return Err(error("has no unit"));
    }
    let value = number * scale(unit).ok_or_else(|| error("has an unknown unit"))?;
    if value < 1e18 { Ok(value) } else { Err(error("is too large")) }
}

/// Splits `k`, `Mi` and the like off a unit.
fn multiplier(unit: &str) -> (f64, &str) {
    let letter = unit.chars().next().map(|c| c.to_ascii_lowercase());
    let Some(power) = letter.and_then(|c| "kmgt".find(c)) else { return (1.0, unit) };
    match unit[1..].strip_prefix(['i', 'I']) {
        Some(rest) => (1024f64.powi(power as i32 + 1), rest),
        None => (1000f64.powi(power as i32 + 1), &unit[1..]),
    }
}

fn with_prefix(f: &mut fmt::Formatter<'_>, value: f64, unit: &str) -> fmt::Result {
    let prefixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (scale, prefix) = prefixes.into_iter().find(|p| value >= p.0).unwrap_or((1.0, ""));
    f.pad(&format!("{} {prefix}{unit}", (value / scale * 100.0).round() / 100.0))
}

/// Reads a quantity from a file that people write, where a bare number gets the hint.
struct Written<T>(std::marker::PhantomData<T>);

impl<T: FromStr<Err = UnitError>> de::Visitor<'_> for Written<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number and its unit, in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// Reads a number off the wire. Infinities and NaN never get past this.
fn finite<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
    let value = f32::deserialize(from)?;
    if value.is_finite() { Ok(value.into()) } else { Err(de::Error::custom("not a finite number")) }
}

/// Bits per second. JSON shows that number; people write it with a unit.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Rate(pub f64);

impl Rate {
    /// No traffic.
    pub const ZERO: Self = Self(0.0);

    /// The rate that moves `bytes` in `seconds`.
    pub fn of(bytes: f64, seconds: f64) -> Self {
        Self(bytes * 8.0 / seconds)
    }

    /// The bytes that the rate moves in `seconds`.
    #[inline]
    pub fn bytes_in(self, seconds: f64) -> f64 {
        self.0 / 8.0 * seconds
    }

    /// The lower of two rates.
    pub fn min(self, other: Self) -> Self {
        Self(self.0.min(other.0))
    }

    /// The higher of two rates.
    pub fn max(self, other: Self) -> Self {
        Self(self.0.max(other.0))
    }
}

impl FromStr for Rate {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let scale = |unit: &str| {
            let (times, unit) = multiplier(unit);
            match (unit, unit.to_ascii_lowercase().as_str()) {
                ("B/s" | "Bps", _) | (_, "byte/s" | "bytes/s") => Some(8.0 * times),
                ("b/s" | "bps", _) | (_, "bit" | "bits" | "bit/s" | "bits/s") => Some(times),
                _ => None,
            }
        };
        quantity(text, "3mbit, 500kbps or 1.5MB/s", scale).map(Self)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        with_prefix(f, self.0, "bit/s")
    }
}

impl Serialize for Rate {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_f32(self.0 as f32)
    }
}

impl<'de> Deserialize<'de> for Rate {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            from.deserialize_any(Written(Default::default()))
        } else {
            finite(from).map(Self)
        }
    }
}

impl Add for Rate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0 + other.0)
    }
}

impl AddAssign for Rate {
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl Sub for Rate {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0 - other.0)
    }
}

impl Mul<f64> for Rate {
    type Output = Self;
    fn mul(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

impl Div for Rate {
    type Output = f64;
    fn div(self, other: Self) -> f64 {
        self.0 / other.0
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

/// A number of bytes. JSON shows that number; people write it with a unit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = UnitError;

    fn from_str(text: &str) -> Result<Self, UnitError> {
        let scale = |unit: &str| {
            let (times, unit) = multiplier(unit);
            ["b", "byte", "bytes"]
                .iter()
                .any(|name| unit.eq_ignore_ascii_case(name))
                .then_some(times)
        };
        quantity(text, "64MB or 2GiB", scale).map(|bytes| Self(bytes.round() as u64))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        with_prefix(f, self.0 as f64, "B")
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        if from.is_human_readable() {
            from.deserialize_any(Written(Default::default()))
        } else {
            u64::deserialize(from).map(Self)
        }
    }
}

/// What one more bit per second of something scarce is worth. With no goals set, one from the
/// origin costs 1.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Price(pub f64);

impl Serialize for Price {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_f32(self.0 as f32)
    }
}

impl<'de> Deserialize<'de> for Price {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        finite(from).map(|price| Self(price.max(0.0)))
    }
}

/// A finite number without a unit.
#[derive(Debug, Clone, Copy, Default, PartialEq, PartialOrd)]
pub struct Number(pub f64);

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_f32(self.0 as f32)
    }
}

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        finite(from).map(Self)
    }
}

/// A moment on a monotonic clock, real or simulated, in microseconds from its start.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// The clock's start.
    pub const ZERO: Self = Self(0);

    /// The seconds from `earlier` to this moment; negative if `earlier` is in fact later.
    #[inline]
    pub fn seconds_since(self, earlier: Self) -> f64 {
        (self.0 as f64 - earlier.0 as f64) / 1e6
    }

    /// The moment that many seconds later. Negative seconds go back, as far as the start.
    #[inline]
    pub fn plus_seconds(self, seconds: f64) -> Self {
        Self(self.0.saturating_add_signed((seconds * 1e6) as i64))
    }

    /// The low 32 bits, as datagrams carry them. They wrap every 71 minutes.
    pub fn stamp(self) -> u32 {
        self.0 as u32
    }
}

impl Add<Duration> for Time {
    type Output = Self;
    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros() as u64))
    }
}

impl Sub for Time {
    type Output = Duration;
    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_and_sizes_read_as_people_write_them() {
        let rates = [
            ("3mbit", 3e6),
            ("3 Mbit/s", 3e6),
            ("500kbps", 5e5),
            ("1.5MB/s", 12e6),
            ("2Mb/s", 2e6),
        ];
        for (text, bits) in rates {
            assert_eq!(text.parse(), Ok(Rate(bits)), "{text}");
        }
        for (text, bytes) in [("64MB", 64_000_000), ("2 GiB", 2 << 30), ("1.5kb", 1500), ("0B", 0)]
        {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
    }

    #[test]
    fn an_ambiguous_quantity_is_refused_with_a_hint() {
        let message = "3000".parse::<Rate>().unwrap_err().to_string();
        assert_eq!(message, "\"3000\" has no unit: write it like 3mbit, 500kbps or 1.5MB/s");
        for text in ["3MB", "3m", "-1mbit", "1,5mbit", "NaNmbit", "", "3MBPS", "3é"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
