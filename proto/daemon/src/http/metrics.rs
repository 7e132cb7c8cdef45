//! A daemon's numbers for Prometheus: as its own text, or as OpenMetrics.

use std::fmt::{self, Write};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

pub(super) const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
pub(super) const PLAIN_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
/// The most series of one name. The smallest of any more are added up into the last.
const MAX_SERIES: usize = 256;

/// One number in `/metrics`. Its name gets the prefix `tributary_`, and a counter's gets the
/// suffix `_total`.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    name: &'static str,
    help: &'static str,
    is_counter: bool,
    is_superseded: bool,
    labels: Vec<(&'static str, String)>,
    value: f64,
}

impl Sample {
    /// The label's value for whatever has no series of its own.
    pub const OTHER: &str = "(other)";

    /// A number that goes up and down.
    pub fn gauge(name: &'static str, help: &'static str, value: f64) -> Self {
        Self { name, help, is_counter: false, is_superseded: false, labels: Vec::new(), value }
    }

    /// A number that only grows.
    pub fn counter(name: &'static str, help: &'static str, value: u64) -> Self {
        Self { is_counter: true, ..Self::gauge(name, help, value as f64) }
    }

    /// A time that only grows.
    pub fn seconds(name: &'static str, help: &'static str, value: f64) -> Self {
        Self { is_counter: true, ..Self::gauge(name, help, value) }
    }

    /// Marks a name that breaks Prometheus's rules and has a successor. Only scrapers that ask for
    /// OpenMetrics get it, as Prometheus does, so queries on it go on working.
    pub fn superseded(self) -> Self {
        Self { is_superseded: true, ..self }
    }

    /// Tells this sample from others of the same name.
    pub fn label(mut self, name: &'static str, value: impl ToString) -> Self {
        // The encoder writes label values as they are.
        let value = value.to_string().replace('\\', r"\\").replace('"', "\\\"");
        self.labels.push((name, value.replace('\n', r"\n")));
        self
    }

    fn write(&self, out: &mut MetricEncoder) -> fmt::Result {
        if self.is_counter && self.value.fract() == 0.0 {
            out.encode_counter::<NoLabelSet, _, u64>(&(self.value as u64), None)
        } else if self.is_counter {
            out.encode_counter::<NoLabelSet, _, f64>(&self.value, None)
        } else {
            out.encode_gauge(&self.value)
        }
    }
}

#[derive(Debug)]
struct Snapshot(Vec<Sample>);

impl Collector for Snapshot {
    fn encode(&self, mut out: DescriptorEncoder) -> fmt::Result {
        for family in self.0.chunk_by(|a, b| a.name == b.name) {
            let Sample { name, help, is_counter, .. } = family[0];
            let kind = if is_counter { MetricType::Counter } else { MetricType::Gauge };
            let mut out = out.encode_descriptor(name, help, None, kind)?;
            for sample in family {
                if sample.labels.is_empty() {
                    sample.write(&mut out)?;
                } else {
                    sample.write(&mut out.encode_family(&sample.labels)?)?;
                }
            }
        }
        Ok(())
    }
}

/// Puts the samples in order, with no series twice and no more than [`MAX_SERIES`] to a name.
fn bounded(mut samples: Vec<Sample>) -> Vec<Sample> {
    samples.sort_by(|a, b| a.name.cmp(b.name).then(b.value.total_cmp(&a.value)));
    for family in samples.chunk_by_mut(|a, b| a.name == b.name) {
        let labels = family.iter_mut().skip(MAX_SERIES - 1).flat_map(|sample| &mut sample.labels);
        labels.for_each(|label| label.1 = Sample::OTHER.into());
    }
    samples.sort_by(|a, b| (a.name, &a.labels).cmp(&(b.name, &b.labels)));
    samples.dedup_by(|sample, kept| {
        let is_same = (sample.name, &sample.labels) == (kept.name, &kept.labels);
        kept.value += if is_same { sample.value } else { 0.0 };
        is_same
    });
    samples
}

/// The format that `promtool` reads. It names a counter's family with its suffix, which
/// OpenMetrics, and so the library, does not.
pub(super) fn as_plain_text(mut samples: Vec<Sample>) -> Result<String, fmt::Error> {
    samples.retain(|sample| !sample.is_superseded);
    let mut out = String::new();
    for family in bounded(samples).chunk_by(|a, b| a.name == b.name) {
        let Sample { name, help, is_counter, .. } = family[0];
        let (suffix, kind) = if is_counter { ("_total", "counter") } else { ("", "gauge") };
        let name = format!("tributary_{name}{suffix}");
        writeln!(out, "# HELP {name} {help}.\n# TYPE {name} {kind}")?;
        for Sample { labels, value, .. } in family {
            let labels: Vec<_> = labels.iter().map(|(key, it)| format!("{key}=\"{it}\"")).collect();
            match labels.is_empty() {
                true => writeln!(out, "{name} {value}")?,
                false => writeln!(out, "{name}{{{}}} {value}", labels.join(","))?,
            }
        }
    }
    Ok(out)
}

pub(super) fn as_open_metrics(samples: Vec<Sample>) -> Result<String, fmt::Error> {
    let mut registry = Registry::with_prefix("tributary");
    registry.register_collector(Box::new(Snapshot(bounded(samples))));
    let mut out = String::new();
    text::encode(&mut out, &registry)?;
    Ok(out)
}
