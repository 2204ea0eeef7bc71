//! Storing the controller's state, which may take longer than a period. Plans do not wait for a slow save.

use std::time::{Duration, Instant};

use tokio::{sync::watch, task::JoinHandle, time::timeout};
use tracing::warn;

use super::lease::Term;

/// How the last save ended.
#[derive(Clone, Copy)]
struct Saved {
    term: u64,
    took: Duration,
}

#[derive(Default)]
pub struct Saver {
    running: Option<JoinHandle<Option<Saved>>>,
    /// None if it failed, or there was none.
    last: Option<Saved>,
}

impl Saver {
    /// Starts a save, unless one is still under way. Waits up to `patience` for it, unless the last took longer.
    pub async fn save(
        &mut self,
        state: Vec<u8>,
        term: &Term,
        mut terms: watch::Receiver<Option<Term>>,
        patience: Duration,
    ) {
        if let Some(ended) = self.running.take_if(|running| running.is_finished()) {
            self.last = ended.await.ok().flatten();
        }
        if self.running.is_some() {
            return;
        }
        let store = term.jetstream_store.clone();
        let number = term.number;
        // A save that failed, or an earlier leader's, may have left chunks.
        let is_clean = self.last.is_some_and(|last| last.term == number);
        let save = async move {
            let began = Instant::now();
            if !is_clean {
                store.purge_leftovers().await?;
            }
            store.save(&state).await.map(|()| Saved { term: number, took: began.elapsed() })
        };
        let running = self.running.insert(tokio::spawn(async move {
            tokio::select! {
                saved = save => saved.inspect_err(|error| warn!("cannot store the history: {error}")).ok(),
                // The next leader's state must not be replaced by ours.
                _ = terms.wait_for(|term| term.as_ref().is_none_or(|term| term.number != number)) => None,
            }
        }));
        if self.last.is_none_or(|last| last.took < patience)
            && let Ok(ended) = timeout(patience, running).await
        {
            self.running = None;
            self.last = ended.ok().flatten();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::Write,
        process::{Child, Command, Stdio},
    };

    use tokio::{
        io::{AsyncReadExt, AsyncWriteExt},
        net::{TcpListener, TcpStream, tcp},
        sync::mpsc,
        time::{sleep, sleep_until},
    };

    use super::*;
    use crate::nats::jetstream_store::JetStreamStore;

    const ONE_WAY: Duration = Duration::from_millis(25);
    const PATIENCE: Duration = Duration::from_secs(1);

    struct Server(Child);

    impl Drop for Server {
        fn drop(&mut self) {
            _ = self.0.kill().and_then(|()| self.0.wait());
        }
    }

    async fn delay(mut from: tcp::OwnedReadHalf, mut to: tcp::OwnedWriteHalf) {
        let (sender, mut in_flight) = mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
        tokio::spawn(async move {
            while let Some((due, bytes)) = in_flight.recv().await {
                sleep_until(due.into()).await;
                _ = to.write_all(&bytes).await;
            }
        });
        let mut buffer = vec![0; 1 << 20];
        while let Ok(len @ 1..) = from.read(&mut buffer).await {
            _ = sender.send((Instant::now() + ONE_WAY, buffer[..len].to_vec()));
        }
    }

    async fn connect_from_afar(port: u16) -> async_nats::Client {
        let far = loop {
            match TcpStream::connect(("127.0.0.1", port)).await {
                Ok(stream) => break stream,
                Err(_) => sleep(ONE_WAY).await,
            }
        };
        let proxy = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = proxy.local_addr().unwrap().to_string();
        tokio::spawn(async move {
            let near = proxy.accept().await.unwrap().0.into_split();
            let far = far.into_split();
            tokio::join!(delay(near.0, far.1), delay(far.0, near.1))
        });
        async_nats::connect(address).await.unwrap()
    }

    async fn save_from_afar(port: u16) {
        let client = connect_from_afar(port).await;
        let jetstream_store = JetStreamStore::open(&client, 5 * PATIENCE).await.unwrap();
        let stream = async_nats::jetstream::new(client).get_stream("OBJ_ndnxdp").await.unwrap();
        let stored_bytes = async || stream.get_info().await.unwrap().state.bytes;
        let state: Vec<u8> = (0..12_u32 << 20).map(|at| (at % 251) as u8).collect();
        assert!(timeout(PATIENCE, jetstream_store.save(&state)).await.is_err());
        assert!(stored_bytes().await > 200 << 10, "the abandoned save left nothing");

        let term = Term { number: 1, ends: Instant::now(), jetstream_store };
        let terms = watch::Sender::new(Some(term.clone()));
        let mut saver = Saver::default();
        saver.save(state.clone(), &term, terms.subscribe(), PATIENCE).await;
        assert!(saver.running.take().expect("it did not wait for all").await.unwrap().is_some());
        assert!(term.jetstream_store.load().await.unwrap() == Some(state));
        assert!(stored_bytes().await < (12 << 20) + (100 << 10));
    }

    #[test]
    fn a_large_state_is_saved_over_a_long_round_trip_and_an_abandoned_save_is_cleared() {
        let folder = tempfile::tempdir().unwrap();
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let mut command = Command::new("nats-server");
        command.args(["-js", "-a", "127.0.0.1", "-p", &port.to_string(), "-sd"]).arg(folder.path());
        let Ok(_server) = command.stderr(Stdio::null()).spawn().map(Server) else {
            assert!(std::env::var_os("CI").is_none(), "cannot run: nats-server is not on PATH");
            // `cargo xtask test` sums up that file.
            if let Some(skipped) = std::env::var_os("NDN_XDP_SKIPPED") {
                let mut skipped = std::fs::OpenOptions::new().append(true).open(skipped).unwrap();
                skipped.write_all(b"nats-server is not on PATH\tnats::saver::tests\n").unwrap();
            }
            return std::io::stderr().write_all(b"SKIPPED a large state: nats-server is not on PATH\n").unwrap();
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(async { timeout(Duration::from_mins(2), save_from_afar(port)).await }).unwrap();
    }
}
