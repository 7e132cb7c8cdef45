//! The swarm's figures over time: every second for ten minutes, and every minute for a day.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

const RECENT_MOMENTS: usize = 600;
const MINUTE: usize = 60;
const DAY_MINUTES: usize = 24 * 60;

/// Figures by name. One that does not exist, like a goal that is not set, is left out.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct HistoryPoint {
    /// Seconds since the tracker started.
    pub(super) at: f64,
    #[serde(flatten)]
    pub(super) values: BTreeMap<&'static str, f64>,
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Span {
    #[default]
    Recent,
    Day,
}

#[derive(Debug, Default)]
pub(crate) struct History {
    recent: VecDeque<HistoryPoint>,
    day: VecDeque<HistoryPoint>,
    /// Recent points that are in no minute yet.
    loose: usize,
}

impl History {
    pub(crate) fn add(&mut self, point: HistoryPoint) {
        let at = point.at;
        keep(&mut self.recent, point, RECENT_MOMENTS);
        self.loose = (self.loose + 1) % MINUTE;
        if self.loose > 0 {
            return;
        }
        let mut sums: BTreeMap<_, (f64, f64)> = BTreeMap::new();
        for (&name, value) in self.recent.iter().rev().take(MINUTE).flat_map(|it| &it.values) {
            let (sum, count) = sums.entry(name).or_default();
            (*sum, *count) = (*sum + value, *count + 1.0);
        }
        let values = sums.into_iter().map(|(name, (sum, count))| (name, sum / count)).collect();
        keep(&mut self.day, HistoryPoint { at, values }, DAY_MINUTES);
    }

    pub(crate) fn since(&self, span: Span, after: Option<f64>) -> Vec<HistoryPoint> {
        let points = match span {
            Span::Recent => &self.recent,
            Span::Day => &self.day,
        };
        points.iter().filter(|point| after.is_none_or(|after| point.at > after)).cloned().collect()
    }
}

fn keep(points: &mut VecDeque<HistoryPoint>, point: HistoryPoint, most: usize) {
    if points.len() == most {
        points.pop_front();
    }
    points.push_back(point);
}
