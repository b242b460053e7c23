//! The dashboard, over HTTP and in a browser.

use eventstore::admin::SubscriberState;
use eventstore::json;
use eventstore::web::Dashboard;
use eventstore_tests::browser::{Answer, Browser, http};

use super::support::{Act, Fixture, MINUTE};
use crate::events::{Closed, Noted, Paid};
use crate::guests::came;

super::tests![
    streams_with_one_cause_are_one_row_and_every_list_is_paged,
    an_event_is_found_by_its_id_among_its_causes_and_consequences,
    personal_values_and_errors_that_quote_them_are_hidden,
    it_only_reads_by_default_and_refuses_other_sites,
    odd_addresses_get_an_answer,
];

mod in_chromium {
    use super::*;

    eventstore_tests::server_tests![markup_stays_text_and_a_keyboard_can_repair];

    const MARKUP: &str = r#""'><img src=x onerror=alert(1)><script>alert(2)</script>"#;
    const ENTER: &str = "\u{e007}";

    async fn markup_stays_text_and_a_keyboard_can_repair() {
        let f = Fixture::new(&["each"]).await;
        f.script.on(1, Act::FailForGood);
        let mut tx = f.begin().await.unwrap();
        f.append_all(&mut tx, MARKUP, &[&Noted { n: 1 }, &Closed(MARKUP.to_owned())]).metadata(MARKUP, MARKUP).await.unwrap();
        f.schedule(&mut tx, MARKUP, &Closed(MARKUP.to_owned())).after(MINUTE).key(MARKUP).await.unwrap();
        tx.commit().await.unwrap();
        f.settle().await;
        sqlx::query("update eventstore_stalls set reason = $1").bind(format!("refused: {MARKUP}")).execute(&f.db.pool).await.unwrap();
        let (port, browser) = (serve(Dashboard::new(f.admin()).allow_changes()).await, Browser::start().await);
        browser.ask("/window/rect", json!({ "width": 390, "height": 800 })).await;
        browser.ask("/url", json!({ "url": format!("http://127.0.0.1:{port}/a/b") })).await;
        browser.until_text("One thing needs a person").await;
        browser.ask("/execute/sync", json!({ "script": "document.getElementById('follow').click()", "args": [] })).await;

        let search = format!("{MARKUP}{ENTER}");
        for (selector, keys, heading) in [
            ("nav a[href$=timers]", ENTER, "Timers"),
            ("nav a[href=log]", ENTER, "The log"),
            ("input[name=q]", &search, "Search for"),
            ("td a", ENTER, "2 event(s)"),
            ("h2 a", ENTER, "Causes and consequences"),
            ("nav a[href=waiting]", ENTER, "Waiting streams"),
            ("td.reason a", ENTER, "Streams with one reason"),
            ("a[href*=skip]", ENTER, "Skip this event?"),
        ] {
            browser.press(selector, keys).await;
            browser.until_text(heading).await;
            browser.until_text(MARKUP).await;
            assert_eq!(browser.evaluate("document.querySelectorAll('main img, main script').length").await, 0);
            assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth").await, true, "{heading}");
        }
        assert!(f.admin().skipped(1).await.unwrap().is_empty());
        browser.press("button", ENTER).await;
        browser.until_text("No stream waits.").await;

        browser.press("nav a[href=overview]", ENTER).await;
        browser.until_text("All is well").await;
        f.script.on(2, Act::FailForGood);
        f.note([2], 1).await;
        f.settle().await;
        browser.until_text("One thing needs a person").await;
        assert_eq!(f.admin().skipped(9).await.unwrap()[0].stream.stream_id(), MARKUP);
        assert_eq!(browser.ask("/se/log", json!({ "type": "browser" })).await, json!([]));
    }
}

/// Under `/a/b`.
async fn serve(dashboard: Dashboard) -> u16 {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let port = listener.local_addr().unwrap().port();
    tokio::spawn(axum::serve(listener, axum::Router::new().nest("/a/b", dashboard.router())).into_future());
    port
}

async fn get(port: u16, page: &str) -> String {
    let answer = http(port, &format!("GET /a/b/{page}"), "", "").await;
    assert_eq!(answer.status, 200, "{page}: {}", answer.body);
    answer.body
}

/// Follows the first link whose text starts with `label`.
async fn follow(port: u16, page: &str, label: &str) -> String {
    let before = page.split_once(&format!("\">{label}")).unwrap_or_else(|| panic!("no link {label} in {page}")).0;
    get(port, &before.rsplit_once("href=\"").unwrap().1.replace("&#38;", "&")).await
}

async fn post(port: u16, query: &str, headers: &str) -> Answer {
    http(port, &format!("POST /a/b/change?{query}"), &format!("Content-Type: application/x-www-form-urlencoded\r\n{headers}"), "").await
}

fn rows(page: &str) -> usize {
    page.matches("<tr>").count().saturating_sub(1)
}

async fn streams_with_one_cause_are_one_row_and_every_list_is_paged() {
    let f = Fixture::new(&["each"]).await;
    (0..70).for_each(|n| f.script.on(n, if n < 69 { Act::Fail } else { Act::FailForGood }));
    f.note(0..70, 70).await;
    let mut tx = f.begin().await.unwrap();
    for n in 0..60 {
        f.append(&mut tx, "long", &Paid::Card { cents: n }).await.unwrap();
        f.schedule(&mut tx, "later", &Noted { n }).after(MINUTE).await.unwrap();
    }
    tx.commit().await.unwrap();
    f.settle().await;
    let port = serve(Dashboard::new(f.admin())).await;

    let groups = get(port, "waiting").await;
    assert!(rows(&groups) == 2 && groups.contains("<span>69</span>"), "{groups}");
    for (first, label, left) in [(follow(port, &groups, "on purpose: … is refused").await, "Next", 19), (get(port, "timers").await, "Later", 10), (get(port, "log").await, "Older", 50), (get(port, "search?q=s").await, "Next", 20)] {
        assert_eq!((rows(&first), rows(&follow(port, &first, label).await)), (50, left), "{label}");
    }
    let timeline = follow(port, &get(port, "search?q=payment/long").await, "payment/long").await;
    assert_eq!([&timeline, &follow(port, &timeline, "Last").await].map(|page| page.matches("<pre>").count()), [50, 10]);
    assert!(get(port, "catalogue").await.contains("order.noted"));
}

async fn an_event_is_found_by_its_id_among_its_causes_and_consequences() {
    let f = Fixture::new(&[]).await;
    f.note(0..1500, 3).await;
    f.clock.advance(MINUTE);
    let mut ids = vec![f.add("first", &Closed(String::new())).await.id];
    for (stream, cause) in [("second", "first"), ("sibling", "first"), ("third", "second")] {
        let (cause, mut tx) = (f.read("order", cause).await.unwrap().remove(0), f.begin().await.unwrap());
        ids.push(f.append(&mut tx, stream, &Closed(String::new())).caused_by(&cause).await.unwrap().id);
        tx.commit().await.unwrap();
    }
    f.settle().await;
    let port = serve(Dashboard::new(f.admin())).await;
    for id in ids {
        let page = follow(port, &get(port, &format!("search?q={id}")).await, "order.closed").await;
        let tree = page.split_once("class=\"tree\"").unwrap().1;
        let outline: String = tree.split('<').filter_map(|tag| ["ul>", "/ul>"].into_iter().find(|list| tag.starts_with(list)).or(tag.split_once(">order/").map(|(_, stream)| stream))).collect();
        assert_eq!(outline, "first #1ul>second #1ul>third #1/ul>sibling #1/ul>/ul>");
    }
    assert!(get(port, "search?q=nothing").await.contains("no event with that id"));
}

async fn personal_values_and_errors_that_quote_them_are_hidden() {
    let f = Fixture::new(&["quoting"]).await;
    f.add("rooms", &came("a", "Annabelle")).await;
    f.settle().await;
    let (port, place) = (serve(Dashboard::new(f.admin()).allow_changes()).await, "type=guest&id=rooms&sequence=1");
    for page in ["log".to_owned(), "waiting".to_owned(), format!("stream?{place}"), format!("event?{place}"), format!("change?action=skip&subscriber=quoting&{place}")] {
        let page = get(port, &page).await;
        assert!(!page.contains("Annabelle") && !page.contains("sealed") && (page.contains("hidden&") || page.contains("(encrypted")), "{page}");
    }
}

async fn it_only_reads_by_default_and_refuses_other_sites() {
    let f = Fixture::new(&["each", "reactor"]).await;
    f.note([1], 1).await;
    f.settle().await;
    let (reading, changing) = (serve(Dashboard::new(f.admin())).await, serve(Dashboard::new(f.admin()).allow_changes().hosts(["ops.test"])).await);
    let (pause, own) = ("action=pause&subscriber=each", "Sec-Fetch-Site: same-origin\r\n");
    assert!(!get(reading, "overview").await.contains("change?"));
    assert_eq!(post(reading, pause, own).await.status, 403);
    for headers in ["", "Sec-Fetch-Site: same-site\r\n", "Origin: http://other.test\r\n", "Origin: null\r\n", "Host: other.test\r\nSec-Fetch-Site: same-origin\r\n"] {
        assert_eq!(post(changing, pause, headers).await.status, 403, "{headers}");
    }
    get(changing, &format!("change?{pause}")).await;
    let state = async || f.status().await.unwrap().subscriber("each").unwrap().state;
    assert_ne!(state().await, SubscriberState::Paused);
    let done = post(changing, pause, "Host: ops.test:8\r\nOrigin: http://ops.test:8\r\n").await;
    assert!(done.status == 303 && done.headers.contains("content-security-policy: default-src 'none'"), "{done:?}");
    assert_eq!(state().await, SubscriberState::Paused);

    for (query, status) in [("action=resume&subscriber=each", 303), ("action=replay&subscriber=each", 303), ("action=replay&subscriber=reactor", 400)] {
        assert_eq!(post(changing, query, own).await.status, status, "{query}");
    }
    f.settle().await;
    assert_eq!((f.effects("each").await, f.effects("reactor").await), (vec![1, 1], vec![1]));

    let locked = serve(Dashboard::new(f.admin()).password("pw")).await;
    // Nothing, `u:p`, `u:pwd` and `u:pw`.
    for (credentials, status) in [("", 401), ("dTpw", 401), ("dTpwd2Q=", 401), ("dTpwdw==", 200)] {
        assert_eq!(http(locked, "GET /a/b/log", &format!("Authorization: Basic {credentials}\r\n"), "").await.status, status);
    }
}

async fn odd_addresses_get_an_answer() {
    let f = Fixture::new(&[]).await;
    let port = serve(Dashboard::new(f.admin()).allow_changes()).await;
    for (page, status) in [
        ("log?through=-9223372036854775808", 200),
        ("search?q=%00&through=9223372036854775807", 200),
        ("search?q=ffffffff-ffff-7fff-bfff-ffffffffffff", 200),
        ("timers?due=0&id=%00", 200),
        ("waiting?group=1&page=65535", 200),
        ("holes?page=65535", 400),
        ("quarantine?page=x", 400),
        ("incidents", 200),
        ("stream?type=%00&sequence=-1", 404),
        ("event?sequence=9223372036854775807", 404),
        ("change?action=pause&subscriber=nobody", 404),
    ] {
        assert_eq!(http(port, &format!("GET /a/b/{page}"), "", "").await.status, status, "{page}");
    }
}
