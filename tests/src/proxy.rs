//! A TCP proxy on loopback that can cut, stall, slow down and redirect its connections.

use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

#[derive(Default)]
struct Switches {
    server_port: AtomicU16,
    /// Changes when the open connections are to be cut.
    cuts: watch::Sender<()>,
    stalled: watch::Sender<bool>,
    micros_per_byte: AtomicUsize,
    traps: Mutex<Vec<Trap>>,
    /// Bytes, and others of the same length to carry in their place.
    replacement: Mutex<Option<[Vec<u8>; 2]>>,
    replaced: AtomicUsize,
    sprung: AtomicUsize,
    accepted: AtomicUsize,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    CutBefore,
    /// The server gets the request; the client never gets the answer.
    CutBeforeReply,
    /// The connection stays open and carries nothing more.
    SilenceAfterReply,
}

struct Trap {
    request: Vec<u8>,
    action: Action,
}

pub struct Proxy {
    /// The server's URL, with the proxy's port.
    pub url: String,
    pub port: u16,
    switches: Arc<Switches>,
    task: JoinHandle<()>,
}

impl Proxy {
    /// `url` names a server on 127.0.0.1.
    pub async fn to(url: &str) -> Self {
        let (before, server_port, after) = split_at_address(url);
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port: u16 = listener.local_addr().unwrap().port();
        let url = format!("{before}127.0.0.1:{port}{after}");
        let switches = Arc::new(Switches { server_port: server_port.into(), ..Switches::default() });
        let shared = Arc::clone(&switches);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                shared.accepted.fetch_add(1, Ordering::SeqCst);
                while connections.try_join_next().is_some() {}
                connections.spawn(carry(client, Arc::clone(&shared)));
            }
        });
        Self { url, port, switches, task }
    }

    /// Closes every open connection, and takes new ones to the server at `url`.
    pub fn redirect(&self, url: &str) {
        self.switches.server_port.store(split_at_address(url).1, Ordering::SeqCst);
        self.cut();
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        self.switches.cuts.send_replace(());
    }

    /// While stalled, connections are accepted and stay open, and carry nothing.
    pub fn stall(&self, stalled: bool) {
        self.switches.stalled.send_replace(stalled);
    }

    pub fn throttle(&self, bytes_per_second: usize) {
        self.switches.micros_per_byte.store(1_000_000 / bytes_per_second, Ordering::SeqCst);
    }

    /// Once, closes the connection that is about to send these bytes.
    pub fn cut_before(&self, request: &[u8]) {
        self.set(request, Action::CutBefore);
    }

    /// Once, lets these bytes through and closes the connection in place of the reply.
    pub fn cut_before_reply_to(&self, request: &[u8]) {
        self.set(request, Action::CutBeforeReply);
    }

    /// Once, lets these bytes and their reply through, and then nothing more on that connection.
    pub fn silence_after_reply_to(&self, request: &[u8]) {
        self.set(request, Action::SilenceAfterReply);
    }

    /// For what no client library would send.
    pub fn replace<const N: usize>(&self, bytes: &[u8; N], with: &[u8; N]) {
        *self.switches.replacement.lock().unwrap() = Some([bytes.to_vec(), with.to_vec()]);
    }

    pub fn replaced(&self) -> usize {
        self.switches.replaced.load(Ordering::SeqCst)
    }

    /// How many of the traps above have gone off.
    pub fn sprung(&self) -> usize {
        self.switches.sprung.load(Ordering::SeqCst)
    }

    pub fn accepted(&self) -> usize {
        self.switches.accepted.load(Ordering::SeqCst)
    }

    fn set(&self, request: &[u8], action: Action) {
        self.switches.traps.lock().unwrap().push(Trap { request: request.to_vec(), action });
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// What is before the address, the port, and what is after it.
fn split_at_address(url: &str) -> (&str, u16, &str) {
    let (before, rest) = url.split_once("127.0.0.1:").expect("the proxy only serves loopback");
    let (port, after) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    (before, port.parse().unwrap(), after)
}

async fn carry(client: TcpStream, switches: Arc<Switches>) -> std::io::Result<()> {
    let mut cuts = switches.cuts.subscribe();
    let server = TcpStream::connect(("127.0.0.1", switches.server_port.load(Ordering::SeqCst))).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.into_split(), server.into_split());
    let armed = Mutex::new(None);
    let on_request = |bytes: &[u8]| {
        let mut traps = switches.traps.lock().unwrap();
        let index = traps
            .iter()
            .position(|trap| bytes.windows(trap.request.len()).any(|window| window == trap.request))?;
        let action = traps.remove(index).action;
        *armed.lock().unwrap() = Some(action);
        Some(action).filter(|action| *action == Action::CutBefore)
    };
    let on_reply = |_: &[u8]| armed.lock().unwrap().take();
    tokio::select! {
        ended = pump(from_client, to_server, &switches, on_request) => ended,
        ended = pump(from_server, to_client, &switches, on_reply) => ended,
        _ = cuts.changed() => Ok(()),
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    switches: &Switches,
    inspect: impl Fn(&[u8]) -> Option<Action>,
) -> std::io::Result<()> {
    let (mut buffer, mut stalled) = (vec![0; 64 << 10], switches.stalled.subscribe());
    loop {
        let length = from.read(&mut buffer).await?;
        drop(stalled.wait_for(|stalled| !stalled).await);
        match switches.micros_per_byte.load(Ordering::SeqCst) {
            0 => {}
            micros => tokio::time::sleep(Duration::from_micros((micros * length) as u64)).await,
        }
        if let Some([bytes, with]) = &*switches.replacement.lock().unwrap()
            && let Some(start) = buffer[..length].windows(bytes.len()).position(|window| window == bytes)
        {
            buffer[start..start + with.len()].copy_from_slice(with);
            switches.replaced.fetch_add(1, Ordering::SeqCst);
        }
        let action = inspect(&buffer[..length]);
        if length > 0 && matches!(action, None | Some(Action::SilenceAfterReply)) {
            to.write_all(&buffer[..length]).await?;
        }
        switches.sprung.fetch_add(usize::from(action.is_some()), Ordering::SeqCst);
        match action {
            None if length > 0 => {}
            Some(Action::SilenceAfterReply) => std::future::pending().await,
            _ => return Ok(()),
        }
    }
}
