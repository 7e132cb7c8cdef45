//! The kinds of value that a scenario is written in. Each checks its own range as it is read, so
//! that a mistake gets its line.

use std::fmt;
use std::marker::PhantomData;

use fastrand::Rng;
use serde::de::{self, IntoDeserializer, value};
use serde::{Deserialize, Deserializer};

/// A number from 0 to `MOST`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub(super) struct UpTo<const MOST: u32>(pub(super) f64);

/// A probability, a fraction or an ISP cost.
pub(super) type Share = UpTo<1>;
/// At most a day, which is longer than any run or title worth simulating.
pub(super) type Seconds = UpTo<86_400>;
/// Longer delays than this outlast the transport's patience.
pub(super) type Milliseconds = UpTo<2_000>;
/// A multiplier or a relative weight.
pub(super) type Factor = UpTo<10_000>;

impl<const MOST: u32> TryFrom<f64> for UpTo<MOST> {
    type Error = String;

    fn try_from(number: f64) -> Result<Self, String> {
        if (0.0..=f64::from(MOST)).contains(&number) {
            Ok(Self(number))
        } else {
            Err(format!("{number} is out of range: write a number from 0 to {MOST}"))
        }
    }
}

/// A stretch of seconds to draw from evenly.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(try_from = "Vec<Seconds>")]
pub(crate) struct Between {
    least: f64,
    pub(crate) most: f64,
}

impl TryFrom<Vec<Seconds>> for Between {
    type Error = &'static str;

    fn try_from(ends: Vec<Seconds>) -> Result<Self, Self::Error> {
        match ends[..] {
            [UpTo(least), UpTo(most)] if least <= most => Ok(Self { least, most }),
            _ => Err("this is not a range: write the least and the most seconds, like [1, 5]"),
        }
    }
}

impl Between {
    pub(crate) fn draw(self, rng: &mut Rng) -> f64 {
        self.least + rng.f64() * (self.most - self.least)
    }
}

/// One value, a list of equally likely ones, or `{ values = [...], weights = [...] }`.
#[derive(Debug, Clone)]
pub(super) struct Choice<T>(Vec<(T, f64)>);

impl<T> Choice<T> {
    pub(super) fn weighted(options: impl IntoIterator<Item = (T, f64)>) -> Option<Self> {
        let options: Vec<_> = options.into_iter().filter(|option| option.1 > 0.0).collect();
        (!options.is_empty()).then_some(Self(options))
    }

    pub(super) fn one(value: T) -> Self {
        Self(vec![(value, 1.0)])
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|option| &option.0)
    }

    /// Draws `count` values in random order, in the weights' proportions as nearly as can be.
    pub(super) fn deal(&self, count: usize, rng: &mut Rng) -> Vec<&T> {
        let offset = rng.f64();
        let mut dealt: Vec<_> =
            (0..count).map(|n| self.at((n as f64 + offset) / count as f64)).collect();
        rng.shuffle(&mut dealt);
        dealt
    }

    fn at(&self, quantile: f64) -> &T {
        let mut left = quantile * self.0.iter().map(|option| option.1).sum::<f64>();
        let found = self.0.iter().position(|option| {
            left -= option.1;
            left < 0.0
        });
        &self.0[found.unwrap_or(self.0.len() - 1)].0
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Weighted<T> {
    values: Vec<T>,
    weights: Vec<Factor>,
}

/// Written out because serde's untagged enums would hide why a value is wrong.
struct ChoiceVisitor<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for ChoiceVisitor<T> {
    type Value = Choice<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value, a list of values, or { values = [...], weights = [...] }")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Choice<T>, E> {
        T::deserialize(text.into_deserializer()).map(Choice::one)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Choice<T>, E> {
        T::deserialize(number.into_deserializer()).map(Choice::one)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Choice<T>, E> {
        T::deserialize(number.into_deserializer()).map(Choice::one)
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, list: A) -> Result<Choice<T>, A::Error> {
        let values = Vec::<T>::deserialize(value::SeqAccessDeserializer::new(list))?;
        Choice::weighted(values.into_iter().map(|value| (value, 1.0)))
            .ok_or_else(|| de::Error::custom("the list is empty: give at least one value"))
    }

    fn visit_map<A: de::MapAccess<'de>>(self, table: A) -> Result<Choice<T>, A::Error> {
        let Weighted { values, weights } =
            Weighted::deserialize(value::MapAccessDeserializer::new(table))?;
        if values.len() != weights.len() {
            return Err(de::Error::custom(format_args!(
                "there are {} values and {} weights: give one weight for each value",
                values.len(),
                weights.len()
            )));
        }
        Choice::weighted(values.into_iter().zip(weights.into_iter().map(|weight| weight.0)))
            .ok_or_else(|| de::Error::custom("no value can be drawn: give one a weight above 0"))
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Choice<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(ChoiceVisitor(PhantomData))
    }
}
