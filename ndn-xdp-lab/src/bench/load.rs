//! One sender that keeps a window of Interests in flight and counts the replies.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use ndn_xdp_common::{Reason, wire::Frame};

use crate::{Port, carry_on, packets, port::Batches};

/// After this much silence, what is in flight counts as lost.
const PATIENCE: Duration = Duration::from_millis(20);

pub struct Load<'a> {
    pub port: &'a Port,
    pub interests: Vec<Vec<u8>>,
    /// The type and size of the packet that makes one reply.
    pub reply: (u64, usize),
    /// Each offer goes on where the last one ended, so that a short one does not favour the first names.
    cursor: AtomicUsize,
}

/// How a load is offered.
#[derive(Clone, Copy)]
pub struct Offer {
    /// The most Interests in flight.
    pub window: usize,
    /// Whether replies are read on a second thread. XDP and TC run on the sender's core, where a
    /// forwarder has a core of its own, so this suits the one and not the other.
    pub reads_apart: bool,
}

impl Offer {
    pub const fn inline(window: usize) -> Self {
        Self { window, reads_apart: false }
    }
}

impl<'a> Load<'a> {
    pub fn new(port: &'a Port, interests: Vec<Vec<u8>>, reply: (u64, usize)) -> Self {
        Self { port, interests, reply, cursor: AtomicUsize::new(0) }
    }

    /// Replies a second.
    pub fn rate(&self, offer: Offer, duration: Duration) -> Result<f64> {
        let (replies, time) = self.offer(offer, duration, usize::MAX)?;
        ensure!(replies > 0, "a sender got no replies");
        Ok(replies as f64 / time.as_secs_f64())
    }

    /// Sends one Interest at a time, for replies of one frame. Gives the times that they took, shortest first.
    pub fn round_trips(&self, duration: Duration) -> Result<Vec<Duration>> {
        let began = Instant::now();
        let mut times = Vec::new();
        for interest in self.interests.iter().cycle() {
            let sent = Instant::now();
            self.port.send(interest)?;
            ensure!(self.port.receive(Duration::from_secs(5))?.is_some(), "an Interest got no reply");
            times.push(sent.elapsed());
            if began.elapsed() >= duration {
                break;
            }
        }
        times.sort_unstable();
        Ok(times)
    }

    /// Sends until `duration` is over or `limit` Interests are sent. Gives the number of whole
    /// replies, and the time taken.
    pub fn offer(&self, offer: Offer, duration: Duration, limit: usize) -> Result<(usize, Duration)> {
        let whole = AtomicUsize::new(0);
        let is_over = AtomicBool::new(false);
        let began = Instant::now();
        let reader = || {
            let mut batches = Batches::new(self.port);
            let mut counter = Counter { expected: self.reply, missing: 0, whole: &whole };
            move || batches.receive(|frame| counter.count(frame))
        };
        thread::scope(|scope| {
            let apart = offer.reads_apart.then(|| {
                scope.spawn(|| -> Result<()> {
                    let mut read = reader();
                    while !is_over.load(Relaxed) {
                        if read()? < Batches::SIZE {
                            // Sleeping in the socket would make the sender pay for each wake-up.
                            thread::sleep(Duration::from_micros(50));
                        }
                    }
                    Ok(())
                })
            });
            let mut read = reader();
            let sent = self.send(
                offer.window,
                |sent| sent < limit && began.elapsed() < duration,
                |is_stalled| {
                    if offer.reads_apart {
                        is_stalled.then(thread::yield_now);
                    } else if !is_stalled || Port::wait(&[self.port], PATIENCE)? {
                        while read()? == Batches::SIZE {}
                    }
                    Ok(whole.load(Relaxed))
                },
            );
            let time = began.elapsed();
            is_over.store(true, Relaxed);
            sent.and(apart.map_or(Ok(()), |reader| reader.join().expect("the reader does not panic")))?;
            Ok((whole.load(Relaxed), time))
        })
    }

    /// `replies` is told whether there was nothing to send, and gives the number of replies so far.
    fn send(
        &self,
        window: usize,
        goes_on: impl Fn(usize) -> bool,
        mut replies: impl FnMut(bool) -> Result<usize>,
    ) -> Result<()> {
        let frames = &self.interests;
        let first = self.cursor.load(Relaxed);
        let mut batches = Batches::new(self.port);
        let mut sent = 0;
        let mut answered = 0;
        let mut lost = 0;
        let mut last_reply = Instant::now();
        while goes_on(sent) || answered + lost < sent {
            carry_on()?;
            let next = (first + sent) % frames.len();
            let room = (answered + lost + window).saturating_sub(sent).min(Batches::SIZE).min(frames.len() - next);
            let is_stalled = room == 0 || !goes_on(sent);
            if !is_stalled {
                sent += batches.send(&frames[next..next + room])?;
            }
            let before = std::mem::replace(&mut answered, replies(is_stalled)?);
            if answered > before {
                last_reply = Instant::now();
            } else if last_reply.elapsed() >= PATIENCE {
                lost = sent.saturating_sub(answered);
                last_reply = Instant::now();
            }
        }
        self.cursor.store(first + sent, Relaxed);
        Ok(())
    }
}

/// Counts a reply when all its bytes have come. Fragments come in order here.
struct Counter<'a> {
    expected: (u64, usize),
    missing: usize,
    whole: &'a AtomicUsize,
}

impl Counter<'_> {
    fn count(&mut self, frame: &[u8]) {
        let mut parsed: Frame = bytemuck::Zeroable::zeroed();
        let result = parsed.read(frame);
        let Frame { envelope, lp, packet } = parsed;
        match result {
            Ok(()) if (packet.kind, packet.end - lp.payload.at) == self.expected => self.missing = self.expected.1,
            Err(Reason::Fragment) if self.missing > 0 => {}
            Err(Reason::Malformed) => {
                let payload = frame.get(envelope.payload.at..).and_then(packets::payload_of).unwrap_or_default();
                let is_reply = payload.first().map(|&kind| (kind.into(), payload.len())) == Some(self.expected);
                self.whole.fetch_add(is_reply.into(), Relaxed);
                return;
            }
            _ => return,
        }
        let share = if envelope.fragment.offset == 0 { lp.payload } else { envelope.payload };
        self.missing = self.missing.saturating_sub(share.seen - share.at);
        if self.missing == 0 {
            self.whole.fetch_add(1, Relaxed);
        }
    }
}
