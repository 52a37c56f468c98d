//! Answering `GET /metrics`. The loop makes the page and a thread sends it, so a slow reader delays neither commands
//! nor probes.

use std::{
    io::{self, Write},
    net::TcpStream,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{Receiver, Sender, SyncSender, channel, sync_channel},
    },
    time::Duration,
};

use mio::Waker;

use crate::health::response;

/// How many scrapes may wait. Further ones are closed.
pub const MAX_WAITING: usize = 8;
/// How long the loop has to make a page, and a reader to take each part of it.
const PATIENCE: Duration = Duration::from_secs(5);
/// Between scrapes, which bounds the share of the loop that they can take.
const REST: Duration = Duration::from_millis(20);

/// A connection, and whether it wants only the head.
pub type Scrape = (TcpStream, bool);

/// The loop's side.
pub struct Scrapes {
    is_wanted: Arc<AtomicBool>,
    pages: Sender<String>,
}

impl Scrapes {
    /// Gives the queue to put scrapes in, too.
    pub fn start(waker: Arc<Waker>) -> io::Result<(Self, SyncSender<Scrape>)> {
        let (is_wanted, (pages, made), (queue, waiting)) = (Arc::default(), channel(), sync_channel(MAX_WAITING));
        let scrapes = Self { is_wanted: Arc::clone(&is_wanted), pages };
        std::thread::Builder::new().name("metrics".into()).spawn(move || {
            for scrape in waiting {
                let _ = answer(scrape, &is_wanted, &waker, &made);
                std::thread::sleep(REST);
            }
        })?;
        Ok((scrapes, queue))
    }

    /// Where to send a page, if one is wanted.
    #[inline]
    pub fn poll(&self) -> Option<Sender<String>> {
        (self.is_wanted.load(Relaxed) && self.is_wanted.swap(false, Relaxed)).then(|| self.pages.clone())
    }
}

fn answer(
    (mut stream, is_head): Scrape,
    is_wanted: &AtomicBool,
    waker: &Waker,
    made: &Receiver<String>,
) -> io::Result<()> {
    // One that came too late for an earlier scrape is stale.
    made.try_iter().for_each(drop);
    is_wanted.store(true, Relaxed);
    waker.wake()?;
    let text = match made.recv_timeout(PATIENCE) {
        Ok(page) => response("200 OK", &page, is_head),
        Err(_) => response("503 Service Unavailable", "a command has been running for too long\n", is_head),
    };
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(PATIENCE))?;
    stream.write_all(text.as_bytes())
}
