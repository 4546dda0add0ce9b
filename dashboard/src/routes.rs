//! The paths that the dashboard serves. Each one under `/data` gives a [`Reading`] as JSON.

use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router, middleware};
use futures::future::join_all;
use serde::{Deserialize, Serialize};

use crate::access::{self, Gate};
use crate::api::Failure;
use crate::assets;
use crate::cache::Reading;
use crate::feed::Feed;
use crate::listing::{Page, Selection};
use crate::view::{Heat, History, Span, Volume};

/// How finely a volume is cut in a list, and on its own page.
const STRIP_RANGES: u32 = 48;
const MAP_RANGES: u32 = 192;

type Shared = State<Arc<Feed>>;

#[derive(Deserialize)]
struct Named {
    name: String,
}

#[derive(Deserialize)]
struct Numbered {
    id: u64,
    #[serde(default)]
    page: usize,
}

#[derive(Deserialize)]
struct Spanning {
    span: Span,
}

#[derive(Serialize)]
struct Volumes<'a> {
    #[serde(flatten)]
    page: Page<Volume>,
    /// For each row, unless it has not come yet.
    heat: Vec<Option<&'a Heat>>,
}

pub fn all(feed: Arc<Feed>, gate: Gate) -> Router {
    Router::new()
        .route("/data/cluster", get(cluster))
        .route("/data/history", get(history))
        .route("/data/map", get(map))
        .route("/data/nodes", get(nodes))
        .route("/data/drives", get(drives))
        .route("/data/drive", get(drive))
        .route("/data/volumes", get(volumes))
        .route("/data/volume", get(volume))
        .route("/data/heat", get(heat))
        .route("/data/jobs", get(jobs))
        .route("/data/plans", get(plans))
        .route("/data/plan", get(plan))
        .with_state(feed)
        .merge(assets::routes())
        .fallback(|| async { (StatusCode::NOT_FOUND, "There is no such page. Open /.\n") })
        .layer(middleware::from_fn_with_state(gate, access::guard))
}

impl<T: Serialize> IntoResponse for Reading<T> {
    fn into_response(self) -> Response {
        let status = match (&self.data, &self.failure) {
            (Some(_), _) | (None, None) => StatusCode::OK,
            (None, Some(Failure::Missing(_))) => StatusCode::NOT_FOUND,
            (None, Some(_)) => StatusCode::SERVICE_UNAVAILABLE,
        };
        (status, Json(self)).into_response()
    }
}

/// Answers with something that is made from a reading's data.
fn answer<'a, T, U: Serialize>(
    reading: &'a Reading<Arc<T>>,
    show: impl FnOnce(&'a T) -> U,
) -> Response {
    reading.with(reading.data.as_deref().map(show)).into_response()
}

async fn cluster(State(feed): Shared) -> Response {
    answer(&feed.cluster().await, |cluster| &cluster.summary)
}

async fn history(State(feed): Shared, Query(Spanning { span }): Query<Spanning>) -> Response {
    let (samples, jobs) = tokio::join!(feed.history(span), feed.jobs());
    let jobs = jobs.data.as_ref().map_or(&[][..], |jobs| jobs.rows());
    answer(&samples, |samples| History::new(samples, jobs))
}

async fn map(State(feed): Shared) -> Response {
    answer(&feed.cluster().await, |cluster| cluster.map())
}

async fn nodes(State(feed): Shared, Query(selection): Query<Selection>) -> Response {
    answer(&feed.cluster().await, |cluster| cluster.nodes.page(&selection))
}

async fn drives(State(feed): Shared, Query(selection): Query<Selection>) -> Response {
    answer(&feed.cluster().await, |cluster| cluster.drives.page(&selection))
}

async fn drive(State(feed): Shared, Query(Named { name }): Query<Named>) -> Response {
    let cluster = feed.cluster().await;
    let found = cluster.data.as_ref().map(|it| it.drives.rows().iter().find(|d| d.name == name));
    let mut reading = cluster.with(found.flatten());
    if matches!(found, Some(None)) {
        reading.failure = Some(Failure::Missing(format!("there is no drive {name}")));
    }
    reading.into_response()
}

async fn volumes(State(feed): Shared, Query(selection): Query<Selection>) -> Response {
    let listing = feed.volumes().await;
    let page = listing.data.as_ref().map(|listing| listing.page(&selection));
    let names: Vec<_> = page.iter().flat_map(|it| &it.rows).map(|it| it.name.clone()).collect();
    let heat = join_all(names.into_iter().map(|name| feed.heat(name, STRIP_RANGES))).await;
    let heat = heat.iter().map(|reading| reading.data.as_deref()).collect();
    listing.with(page.map(|page| Volumes { page, heat })).into_response()
}

async fn volume(State(feed): Shared, Query(Named { name }): Query<Named>) -> Response {
    answer(&feed.volume(name).await, |volume| volume)
}

async fn heat(State(feed): Shared, Query(Named { name }): Query<Named>) -> Response {
    answer(&feed.heat(name, MAP_RANGES).await, |heat| heat)
}

async fn jobs(State(feed): Shared, Query(selection): Query<Selection>) -> Response {
    answer(&feed.jobs().await, |jobs| jobs.page(&selection))
}

async fn plans(State(feed): Shared, Query(selection): Query<Selection>) -> Response {
    answer(&feed.plans().await, |plans| plans.page(&selection))
}

async fn plan(State(feed): Shared, Query(Numbered { id, page }): Query<Numbered>) -> Response {
    let (plan, jobs) = tokio::join!(feed.plan(id), feed.jobs());
    let jobs = jobs.data.as_ref().map_or(&[][..], |jobs| jobs.rows());
    answer(&plan, |plan| plan.paged(page, jobs))
}
