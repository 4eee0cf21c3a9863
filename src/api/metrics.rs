//! `/metrics`, for Prometheus. No label names a database, so the number of series is fixed.

use std::fmt;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use dormouse_control::SupervisorExt;
use dormouse_core::{Count, Delay};
use dormouse_store::{Store, StoreExt};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use super::Api;
use super::reply::Reply;
use crate::LifecycleState;

/// A metric, with a series for each value of its one label. With no label it has one series.
#[derive(Clone, Copy)]
struct Family<'a, T> {
    name: &'static str,
    help: &'static str,
    label: &'static str,
    series: &'a [(&'static str, T)],
}

const COUNTERS: &[Family<Count>] = &[
    Family {
        name: "store_requests",
        help: "Requests to the store",
        label: "action",
        series: &[
            ("read", Count::Reads),
            ("write", Count::Writes),
            ("list", Count::Lists),
            ("delete", Count::Deletes),
        ],
    },
    Family {
        name: "store_errors",
        help: "Those that failed or timed out",
        label: "action",
        series: &[
            ("read", Count::FailedReads),
            ("write", Count::FailedWrites),
            ("list", Count::FailedLists),
            ("delete", Count::FailedDeletes),
        ],
    },
    Family {
        name: "cache_hits",
        help: "Reads that a cache answered",
        label: "tier",
        series: &[("memory", Count::MemoryHits), ("disk", Count::DiskHits)],
    },
    Family {
        name: "cache_misses",
        help: "Reads that it did not",
        label: "tier",
        series: &[("memory", Count::MemoryMisses), ("disk", Count::DiskMisses)],
    },
    Family {
        name: "lease_renewals",
        help: "Renewals of leases",
        label: "outcome",
        series: &[("ok", Count::Renewals), ("failed", Count::FailedRenewals)],
    },
    Family {
        name: "fencings",
        help: "Writers that ended by losing their lease, or by a delete or reset",
        label: "",
        series: &[("", Count::Fencings)],
    },
    Family {
        name: "wake_failures",
        help: "Wakes that failed",
        label: "",
        series: &[("", Count::FailedWakes)],
    },
];

const HISTOGRAMS: &[Family<Delay>] = &[
    Family {
        name: "wake_seconds",
        help: "From a start to a writer that serves",
        label: "",
        series: &[("", Delay::Wake)],
    },
    Family {
        name: "wake_phase_seconds",
        help: "The parts of that",
        label: "phase",
        series: &[
            ("queued", Delay::WakeQueued),
            ("process_start", Delay::WakeProcessStart),
            ("cache_warm", Delay::WakeCacheWarm),
        ],
    },
    Family {
        name: "commit_seconds",
        help: "From a commit in memory until the store has it",
        label: "",
        series: &[("", Delay::Commit)],
    },
];

/// What one scrape shows.
#[derive(Debug)]
pub(super) struct Scrape {
    pub store: Store,
    pub streams: usize,
    /// None in a gateway.
    pub control: Option<ControllerGauges>,
}

#[derive(Debug)]
pub(super) struct ControllerGauges {
    states: [(&'static str, usize); 4],
    queue_depth: usize,
}

pub(super) async fn metrics(State(api): State<Api>) -> Reply {
    let store = api.0.controller.storage().store.clone();
    let supervisor = api.0.controller.supervisor();
    supervisor.refresh_writers().await;
    let instances = supervisor.instances();
    let states = [
        ("warming", LifecycleState::Warming),
        ("active", LifecycleState::Active),
        ("idle", LifecycleState::Idle),
        ("stopping", LifecycleState::Stopping),
    ];
    let states = states.map(|(name, state)| (name, instances.iter().filter(|(_, it)| *it == state).count()));
    let control = Some(ControllerGauges { states, queue_depth: supervisor.admission().queue_depth() });
    Scrape { store, streams: api.0.gateway.open_streams(), control }.reply()
}

impl Scrape {
    pub fn reply(self) -> Reply {
        let mut registry = Registry::with_prefix("dormouse");
        let mut body = String::new();
        registry.register_collector(Box::new(self));
        text::encode(&mut body, &registry).expect("a string takes all that is written to it");
        Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body)
            .into_response())
    }
}

impl Collector for Scrape {
    fn encode(&self, mut page: DescriptorEncoder) -> fmt::Result {
        let mut gauge = |family: Family<usize>| {
            encode(&mut page, MetricType::Gauge, family, |series, value| series.encode_gauge(&(value as i64)))
        };
        if let Some(ControllerGauges { states, queue_depth }) = &self.control {
            gauge(Family {
                name: "instances",
                help: "Branches that are not Cold",
                label: "state",
                series: states,
            })?;
            gauge(Family {
                name: "warm_queue_depth",
                help: "Branches that wait for their turn to wake",
                label: "",
                series: &[("", *queue_depth)],
            })?;
        }
        gauge(Family {
            name: "streams",
            help: "Hrana streams that are kept",
            label: "",
            series: &[("", self.streams)],
        })?;
        gauge(Family {
            name: "cache_bytes",
            help: "The size of the cache in memory",
            label: "",
            series: &[("", self.store.timelines().cached_bytes() as usize)],
        })?;
        let memory = self.store.env().memory();
        let temp_space = self.store.env().temp_space();
        gauge(Family {
            name: "budget_bytes",
            help: "What tenants' work may take, beside the caches",
            label: "resource",
            series: &[("memory", memory.total() as usize), ("temp", temp_space.total() as usize)],
        })?;
        gauge(Family {
            name: "budget_used_bytes",
            help: "What it takes now",
            label: "resource",
            series: &[("memory", memory.used() as usize), ("temp", temp_space.used() as usize)],
        })?;
        let metrics = self.store.env().metrics();
        for family in COUNTERS {
            encode(&mut page, MetricType::Counter, *family, |series, count| {
                series.encode_counter::<NoLabelSet, _, u64>(&metrics.total(count), None)
            })?;
        }
        if self.control.is_none() {
            return Ok(());
        }
        for family in HISTOGRAMS {
            encode(&mut page, MetricType::Histogram, *family, |series, delay| {
                let (sum, buckets) = metrics.histogram(delay);
                series.encode_histogram::<NoLabelSet>(
                    sum,
                    buckets.iter().map(|(_, count)| count).sum(),
                    &buckets,
                    None,
                )
            })?;
        }
        Ok(())
    }
}

fn encode<T: Copy>(
    page: &mut DescriptorEncoder,
    kind: MetricType,
    family: Family<T>,
    encode_series: impl Fn(&mut MetricEncoder, T) -> fmt::Result,
) -> fmt::Result {
    let mut encoder = page.encode_descriptor(family.name, family.help, None, kind)?;
    for (value, source) in family.series {
        match family.label {
            "" => encode_series(&mut encoder, *source)?,
            label => encode_series(&mut encoder.encode_family(&[(label, *value)])?, *source)?,
        }
    }
    Ok(())
}
