//! A TCP proxy that delays, cuts and stalls a link.

use std::{
    io::{Read, Write},
    net::{Ipv4Addr, Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, mpsc},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// What the link does with bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum Link {
    #[default]
    Up,
    /// Connections are closed.
    Cut,
    /// Connections stay open, and their bytes are lost.
    Silent,
}

#[derive(Default)]
struct Shared {
    link: Link,
    sockets: Vec<TcpStream>,
    bytes: usize,
    /// The link is cut when this many bytes have passed.
    cut_at: Option<usize>,
    ended: bool,
}

impl Shared {
    fn set(&mut self, link: Link) {
        self.link = link;
        if link == Link::Cut {
            self.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
    }
}

/// Listens on a port of its own until it is dropped.
pub struct Proxy {
    port: u16,
    shared: Arc<Mutex<Shared>>,
}

impl Proxy {
    /// On loopback, in front of a port there.
    pub fn start(upstream: u16, round_trip: Duration) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        Self::between(listener, (Ipv4Addr::LOCALHOST, upstream).into(), round_trip)
    }

    pub fn between(listener: TcpListener, upstream: SocketAddr, round_trip: Duration) -> Self {
        let proxy = Self { port: listener.local_addr().unwrap().port(), shared: Arc::default() };
        let shared = proxy.shared.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.lock().ended) {
                let Ok(server) = TcpStream::connect(upstream) else { continue };
                let mut state = shared.lock();
                for (from, to) in
                    [(&client, &server), (&server, &client)].into_iter().filter(|_| state.link != Link::Cut)
                {
                    relay(from.try_clone().unwrap(), to.try_clone().unwrap(), round_trip / 2, shared.clone());
                }
                if state.link != Link::Cut {
                    state.sockets.extend([client, server]);
                }
            }
        });
        proxy
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn set(&self, link: Link) {
        self.shared.lock().set(link);
    }

    pub fn cut_after(&self, bytes: usize) {
        let mut shared = self.shared.lock();
        shared.cut_at = Some(shared.bytes + bytes);
    }

    /// In both directions.
    pub fn bytes(&self) -> usize {
        self.shared.lock().bytes
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.set(Link::Cut);
        self.shared.lock().ended = true;
        TcpStream::connect((Ipv4Addr::LOCALHOST, self.port)).ok();
    }
}

fn relay(mut from: TcpStream, mut to: TcpStream, delay: Duration, shared: Arc<Mutex<Shared>>) {
    let (sender, in_flight) = mpsc::sync_channel(1024);
    to.set_nodelay(true).ok();
    thread::spawn(move || {
        let (mut buffer, mut lost) = (vec![0; 64 << 10], false);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let mut state = shared.lock();
            state.bytes += length;
            let bytes = state.bytes;
            if state.cut_at.take_if(|at| *at <= bytes).is_some() {
                state.set(Link::Cut);
            }
            // TCP never delivers bytes from after a gap.
            lost |= state.link != Link::Up;
            drop(state);
            if !lost && sender.send((Instant::now() + delay, buffer[..length].to_vec())).is_err() {
                break;
            }
        }
    });
    thread::spawn(move || {
        for (due, bytes) in in_flight {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            if to.write_all(&bytes).is_err() {
                break;
            }
        }
        to.shutdown(Shutdown::Both).ok();
    });
}
