//! Just enough HTTP and WebDriver to use the dashboard on loopback.

use std::process::Stdio;

use eventstore::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub headers: String,
    pub body: String,
}

/// `request` is a method and a path. Each of `headers` ends in a line break.
pub async fn http(port: u16, request: &str, headers: &str, body: &str) -> Answer {
    let mut stream = BufReader::new(tokio::net::TcpStream::connect(("127.0.0.1", port)).await.unwrap());
    let host = if headers.contains("Host:") { String::new() } else { format!("Host: 127.0.0.1:{port}\r\n") };
    let message =
        format!("{request} HTTP/1.1\r\n{host}{headers}Content-Length: {}\r\n\r\n{body}", body.len());
    stream.write_all(message.as_bytes()).await.unwrap();
    let mut head = String::new();
    while stream.read_line(&mut head).await.unwrap() > 2 {}
    let headers = head.to_ascii_lowercase();
    let length = headers.lines().find_map(|line| line.strip_prefix("content-length:")).unwrap();
    let mut body = vec![0; length.trim().parse().unwrap()];
    stream.read_exact(&mut body).await.unwrap();
    Answer { status: head[9..12].parse().unwrap(), headers, body: String::from_utf8(body).unwrap() }
}

/// Headless Chromium.
pub struct Browser {
    driver: tokio::process::Child,
    port: u16,
    session: String,
}

impl Browser {
    pub async fn start() -> Self {
        let mut command = tokio::process::Command::new("chromedriver");
        let mut driver = command
            .arg("--port=0")
            .process_group(0)
            .stdout(Stdio::piped())
            .spawn()
            .expect("run: scripts/server install chromedriver");
        let mut lines = BufReader::new(driver.stdout.as_mut().unwrap()).lines();
        let port = loop {
            if let Some((_, port)) =
                lines.next_line().await.unwrap().unwrap().split_once("successfully on port ")
            {
                break port.trim_end_matches('.').parse().unwrap();
            }
        };
        // Its own sandbox does not start as root.
        let options = json!({ "args": ["--headless", "--no-sandbox", "--disable-dev-shm-usage", "--disable-background-networking"] });
        let wanted = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": options, "goog:loggingPrefs": { "browser": "ALL" } } } });
        let mut browser = Self { driver, port, session: String::new() };
        browser.session = format!("/{}", browser.ask("", wanted).await["sessionId"].as_str().unwrap());
        browser
    }

    pub async fn ask(&self, command: &str, body: Value) -> Value {
        let answer =
            http(self.port, &format!("POST /session{}{command}", self.session), "", &body.to_string()).await;
        assert_eq!(answer.status, 200, "{command} {body}: {}", answer.body);
        answer.body.parse::<Value>().unwrap()["value"].take()
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.ask("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] })).await
    }

    pub async fn until_text(&self, part: &str) {
        let has_it =
            async || self.evaluate("document.body?.innerText ?? ''").await.as_str().unwrap().contains(part);
        crate::until(&format!("the page has {part:?}"), has_it).await;
    }

    /// Types into the first element that the selector finds. `\u{e007}` is Enter.
    pub async fn press(&self, selector: &str, keys: &str) {
        let found = self.ask("/element", json!({ "using": "css selector", "value": selector })).await;
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.ask(&format!("/element/{id}/value"), json!({ "text": keys })).await;
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let group = self.driver.id().unwrap().to_string();
        drop(std::process::Command::new("bash").args(["-c", "kill -KILL -- -$0", &group]).status());
    }
}
