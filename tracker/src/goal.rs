//! The goal for viewers' rates: its flags, and the route that changes it.

use axum::http::StatusCode;
use axum::routing::put;
use axum::{Json, Router};
use serde::Deserialize;
use tokio::sync::watch;
use tributary_wire::Number;
use tributary_wire::pricing::ViewerGoal;

/// A unit of slack then moves the target by about the same share as a goal of weight 1.
const DEFAULT_WEIGHT: f64 = 1.0;

#[derive(Debug, clap::Args)]
pub(crate) struct Flags {
    /// A goal for the rate at which peers feed each viewer, in media rates: 1 is its full rate
    #[arg(long, value_name = "SHARE", value_parser = |text: &str| share(number(text)?))]
    viewer_goal: Option<Number>,
    /// How much that goal gives way to the others; 0 makes it hard [default: 1]
    #[arg(long, value_name = "W", requires = "viewer_goal", value_parser = |text: &str| weight(number(text)?))]
    viewer_weight: Option<Number>,
}

impl Flags {
    pub(crate) fn goal(&self) -> Option<ViewerGoal> {
        self.viewer_goal.map(|share| ViewerGoal {
            share,
            softness: self.viewer_weight.unwrap_or(Number(DEFAULT_WEIGHT)),
        })
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    goal: f64,
    weight: Option<f64>,
}

pub(crate) fn routes(goal: watch::Sender<Option<ViewerGoal>>) -> Router {
    let for_delete = goal.clone();
    let set = async move |Json(change): Json<Change>| {
        let refuse = |cause| (StatusCode::UNPROCESSABLE_ENTITY, cause);
        let softness = weight(change.weight.unwrap_or(DEFAULT_WEIGHT)).map_err(refuse)?;
        goal.send_replace(Some(ViewerGoal {
            share: share(change.goal).map_err(refuse)?,
            softness,
        }));
        Ok::<_, (StatusCode, &str)>(StatusCode::NO_CONTENT)
    };
    let remove = async move || {
        for_delete.send_replace(None);
        StatusCode::NO_CONTENT
    };
    Router::new().route("/api/goal", put(set).delete(remove))
}

fn number(text: &str) -> Result<f64, &'static str> {
    text.trim().parse().map_err(|_| "write a bare number, like 1 or 0.5")
}

fn share(number: f64) -> Result<Number, &'static str> {
    (0.01..=4.0)
        .contains(&number)
        .then_some(Number(number))
        .ok_or("the goal is from 0.01 to 4 media rates")
}

fn weight(number: f64) -> Result<Number, &'static str> {
    (0.0..=1000.0).contains(&number).then_some(Number(number)).ok_or("the weight is from 0 to 1000")
}
