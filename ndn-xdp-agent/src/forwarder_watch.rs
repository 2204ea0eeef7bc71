//! Following the forwarder: whether it is up, and which faces it has closed. We must not serve a face that it would not.

use std::{collections::HashSet, time::Duration};

use anyhow::Result;
use ndn_xdp_core::policy::FaceUri;
use tokio::{
    sync::{Notify, mpsc, watch},
    time::{sleep, timeout},
};

use crate::{
    forwarder::{
        Address, Error, Forwarder, Incoming,
        datasets::ForwarderFace,
        face_events::{FaceEvent, FaceEvents},
    },
    handle::EngineHandle,
    weights::uri_of,
};

const WHILE_UP: Duration = Duration::from_secs(5);
const WHILE_DOWN: Duration = Duration::from_secs(1);
/// Questions in a row that a forwarder may leave unanswered.
const MOST_SILENCES: u32 = 3;
/// Faces that close within this time cost the loop one look at its table.
const GATHERING: Duration = Duration::from_millis(20);
/// A long list of faces is much work for the forwarder.
const BETWEEN_LISTS: Duration = Duration::from_mins(1);

/// Ends when the agent does.
pub async fn run(engine: EngineHandle, mut addresses: watch::Receiver<Address>) -> Result<()> {
    loop {
        let address = addresses.borrow_and_update().clone();
        let is_named = address.is_named;
        let (forwarder, incoming) = Forwarder::new(address);
        let (sender, closed) = mpsc::channel(4096);
        let missed = Notify::new();
        tokio::select! {
            changed = addresses.changed() => changed?,
            ended = check_health(&engine, &forwarder, incoming, is_named) => ended?,
            ended = follow_events(&forwarder, sender, &missed) => ended?,
            ended = forget_closed(&engine, closed) => ended?,
            ended = compare_lists(&engine, &forwarder, &missed) => ended?,
        }
    }
}

/// A forwarder that we have never reached may simply have no socket here, so that is no alarm unless the policy names one.
async fn check_health(
    engine: &EngineHandle,
    forwarder: &Forwarder,
    mut incoming: mpsc::Receiver<Incoming>,
    mut is_expected: bool,
) -> Result<()> {
    let (mut has_answered, mut is_connected, mut silences) = (false, false, 0);
    loop {
        let answer = forwarder.pit_size().await;
        let is_reached = !matches!(answer, Err(Error::Unreachable(..)));
        is_expected |= is_reached;
        silences = if answer == Err(Error::TimedOut) { silences + 1 } else { 0 };
        has_answered |= answer.is_ok();
        let is_down = is_expected && !is_reached || has_answered && silences >= MOST_SILENCES;
        let trouble = answer.err().filter(|_| is_down).map(|error| error.to_string());
        engine.call(move |engine| engine.troubles.forwarder = trouble).await?;

        is_connected |= is_reached;
        let pause = if is_reached && silences == 0 { WHILE_UP } else { WHILE_DOWN };
        let closing = async { while !matches!(incoming.recv().await, Some(Incoming::Closed(_)) if is_connected) {} };
        if timeout(pause, closing).await.is_ok() {
            // Its faces have ended with it.
            is_connected = false;
            engine.call(|engine| engine.tables.forget_faces(|_| true)).await?;
        }
    }
}

async fn follow_events(forwarder: &Forwarder, closed: mpsc::Sender<FaceUri>, missed: &Notify) -> Result<()> {
    let mut events = FaceEvents::new(forwarder.clone());
    loop {
        match events.next().await {
            Ok(FaceEvent::Closed(face)) => closed.send(face).await?,
            Ok(FaceEvent::Missed) => missed.notify_one(),
            Err(Error::Unreachable(..)) => sleep(WHILE_DOWN).await,
            Err(_) => sleep(WHILE_UP).await,
        }
    }
}

async fn forget_closed(engine: &EngineHandle, mut closed: mpsc::Receiver<FaceUri>) -> Result<()> {
    let mut gathered = Vec::new();
    while closed.recv_many(&mut gathered, usize::MAX).await > 0 {
        let faces: HashSet<FaceUri> = gathered.drain(..).map(FaceUri::without_zone).collect();
        engine.call(move |engine| engine.tables.forget_faces(|face| faces.contains(&uri_of(face)))).await?;
        sleep(GATHERING).await;
    }
    Ok(())
}

/// After events were missed, forgets each face that the forwarder has answered and no longer has.
async fn compare_lists(engine: &EngineHandle, forwarder: &Forwarder, missed: &Notify) -> Result<()> {
    loop {
        missed.notified().await;
        match forwarder.faces().await {
            Ok(faces) => {
                let open: HashSet<FaceUri> =
                    faces.iter().filter_map(ForwarderFace::uri).map(FaceUri::without_zone).collect();
                let is_closed = move |face: &_| !open.contains(&uri_of(face));
                engine.call(move |it| it.tables.forget_faces(|face| face.is_answered != 0 && is_closed(face))).await?;
            }
            Err(_) => missed.notify_one(),
        }
        sleep(BETWEEN_LISTS).await;
    }
}
