//! The overview: is anything wrong?

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use askama::Template;
use axum::response::Response;

use super::page::{Frame, Link, link, number};
use crate::admin::{Finding, Status, SubscriberState, SubscriberStatus};
use crate::runtime::clock::span;

/// However many people look, the database is asked this often at most.
const FRESH: Duration = Duration::from_millis(900);
const SHOWN: Duration = Duration::from_secs(120);

/// What this process has seen while somebody looked.
#[derive(Default)]
pub(super) struct History {
    latest: Option<Status>,
    samples: VecDeque<Sample>,
}

struct Sample {
    at: Instant,
    head: i64,
    /// Each subscriber's lag and position.
    subscribers: HashMap<String, (i64, i64)>,
}

struct Chart {
    label: &'static str,
    value: String,
    /// In a box of 100 by 30.
    points: String,
}

struct Card {
    name: String,
    kind: &'static str,
    state: &'static str,
    class: &'static str,
    charts: [Chart; 2],
    facts: String,
    waiting: Option<Link>,
    buttons: Vec<Link>,
}

#[derive(Template)]
#[template(path = "overview.html")]
struct Overview<'a> {
    frame: &'a Frame,
    title: String,
    is_healthy: bool,
    /// Each with the page that tells more.
    findings: Vec<(Finding, &'static str)>,
    head: String,
    appended: Chart,
    counts: [(&'static str, String, &'static str); 4],
    cards: Vec<Card>,
}

pub(super) async fn show(frame: Frame) -> Response {
    frame.answer(overview(&frame)).await
}

async fn overview(frame: &Frame) -> crate::Result<Overview<'_>> {
    let mut history = frame.dashboard.history.lock().await;
    let status = match history
        .latest
        .clone()
        .filter(|_| history.samples.back().is_some_and(|last| last.at.elapsed() < FRESH))
    {
        Some(status) => status,
        None => history.add(frame.admin().status().await?),
    };
    let all = || status.subscribers.iter().chain(&status.relay);
    let waiting: i64 = all().map(|one| one.retrying + one.parked + one.awaiting_upgrade).sum();
    let mut cards = Vec::from_iter(all().map(|one| card(frame, &status, &history, one)));
    cards.sort_by_key(|card| card.class != "bad");
    Ok(Overview {
        frame,
        title: match status.problems.len() {
            0 => "All is well".to_owned(),
            1 => "One thing needs a person".to_owned(),
            count => format!("{count} things need a person"),
        },
        is_healthy: status.is_healthy(),
        findings: status.findings.iter().map(|finding| (finding.clone(), page_about(finding.code))).collect(),
        head: number(status.head + status.unsequenced),
        appended: history.rate("Events a second", |sample| Some(sample.head)),
        counts: [
            ("Waiting streams", waiting, "waiting"),
            ("Timers", status.timers, "timers"),
            ("Holes", status.holes, "holes"),
            ("In quarantine", status.quarantined, "quarantine"),
        ]
        .map(|(label, count, page)| (label, number(count), page)),
        cards,
    })
}

fn page_about(code: &str) -> &'static str {
    match code {
        "parked" | "awaiting_upgrade" | "failing" | "reactor_outage" => "waiting",
        "timer_overdue" => "timers",
        "holes" => "holes",
        "quarantine" => "quarantine",
        "no_loop" | "broker" | "lag_not_shrinking" | "needs_mending" => "",
        _ => "incidents",
    }
}

fn card(frame: &Frame, status: &Status, history: &History, one: &SubscriberStatus) -> Card {
    let (name, is_relay) = (&one.name, status.relay.as_ref().is_some_and(|relay| relay.name == one.name));
    let has_problem =
        status.findings.iter().any(|finding| finding.is_problem && finding.subscriber.as_ref() == Some(name));
    let counts = [(one.parked, "parked"), (one.retrying, "retrying"), (one.awaiting_upgrade, "too new")];
    let waiting = Vec::from_iter(
        counts
            .iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{} {what}", number(count))),
    );
    let lags =
        history.samples.iter().filter_map(|sample| Some((sample.at, sample.subscribers.get(name)?.0 as f64)));
    let (label, action) =
        if one.state == SubscriberState::Paused { ("Resume", "resume") } else { ("Pause", "pause") };
    let buttons = [
        frame.change(label, action, name, None),
        frame.change("Replay", "replay", name, None).filter(|_| !is_relay),
    ];
    Card {
        name: name.clone(),
        kind: if is_relay {
            "relay"
        } else if one.is_reactor {
            "reactor"
        } else {
            "subscriber"
        },
        state: one.state.words(),
        class: if has_problem {
            "bad"
        } else if one.state == SubscriberState::Running {
            "good"
        } else {
            "idle"
        },
        charts: [
            chart("Lag", lags.collect()),
            history.rate("Positions a second", |sample| Some(sample.subscribers.get(name)?.1)),
        ],
        facts: format!(
            "At position {}{}",
            number(one.position),
            if one.lag > 0 { format!(", {} behind", span(one.lag_age)) } else { String::new() }
        ),
        waiting: (!waiting.is_empty())
            .then(|| Link::new(&waiting.join(", "), link("waiting", &[("subscriber", name)]))),
        buttons: buttons.into_iter().flatten().collect(),
    }
}

impl History {
    fn add(&mut self, status: Status) -> Status {
        let subscribers = status
            .subscribers
            .iter()
            .chain(&status.relay)
            .map(|one| (one.name.clone(), (one.lag, one.position)))
            .collect();
        self.samples.retain(|sample| sample.at.elapsed() < SHOWN);
        self.samples.push_back(Sample {
            at: Instant::now(),
            head: status.head + status.unsequenced,
            subscribers,
        });
        self.latest.insert(status).clone()
    }

    /// After a change, which the next look must show.
    pub(super) fn outdate(&mut self) {
        self.latest = None;
    }

    fn rate(&self, label: &'static str, total: impl Fn(&Sample) -> Option<i64>) -> Chart {
        let rate = |(earlier, later): (&Sample, &Sample)| {
            Some((
                later.at,
                (total(later)? - total(earlier)?).max(0) as f64
                    / (later.at - earlier.at).max(FRESH).as_secs_f64(),
            ))
        };
        chart(label, self.samples.iter().zip(self.samples.iter().skip(1)).filter_map(rate).collect())
    }
}

/// It fills its width with whatever time has been seen.
fn chart(label: &'static str, values: Vec<(Instant, f64)>) -> Chart {
    let (Some((start, first)), Some((end, last))) = (values.first(), values.last()) else {
        return Chart { label, value: "–".to_owned(), points: "0,29 100,29".to_owned() };
    };
    let (highest, length) =
        (values.iter().map(|(_, value)| *value).fold(10.0, f64::max), (*end - *start).as_secs_f64());
    let point = |x: f64, value: f64| format!("{x:.1},{:.1}", 29.0 - 27.0 * value / highest);
    let later = values.iter().map(|(at, value)| {
        point(if length > 0.0 { 100.0 * (*at - *start).as_secs_f64() / length } else { 100.0 }, *value)
    });
    Chart {
        label,
        value: number(last.round() as i64),
        points: Vec::from_iter([point(0.0, *first)].into_iter().chain(later)).join(" "),
    }
}
