//! What controllers keep in JetStream: the lease, the leader's status, and the state.

use std::time::Duration;

use anyhow::Result;
use async_nats::{
    Client, jetstream,
    jetstream::{
        kv, object_store,
        object_store::{GetErrorKind, InfoErrorKind, ObjectMetadata, ObjectStore},
    },
};
use futures_util::TryStreamExt;
use tokio::{io::AsyncReadExt, time::timeout};

const BUCKET: &str = "ndnxdp";
const STATE: &str = "state";
pub const STATUS: &str = "status";
const CHUNK: usize = 256 << 10;

#[derive(Clone)]
pub struct JetStreamStore {
    pub keys: kv::Store,
    objects: ObjectStore,
    context: jetstream::Context,
    chunk: usize,
    /// For each answer of the server's. A whole state may take any number of them.
    patience: Duration,
}

impl JetStreamStore {
    /// Buckets that exist are used as they are, so an operator may make them with replicas.
    pub async fn open(client: &Client, patience: Duration) -> Result<Self> {
        let mut stream = jetstream::new(client.clone());
        stream.set_timeout(patience);
        // This is the bucket that `create_key_value` would make, had it not come to need NATS 2.10.
        let bucket = jetstream::stream::Config {
            name: format!("KV_{BUCKET}"),
            subjects: vec![format!("$KV.{BUCKET}.>")],
            max_messages_per_subject: 1,
            discard: jetstream::stream::DiscardPolicy::New,
            allow_rollup: true,
            deny_delete: true,
            ..Default::default()
        };
        stream.get_or_create_stream(bucket).await?;
        let keys = stream.get_key_value(BUCKET).await?;
        let objects = match stream.get_object_store(BUCKET).await {
            Ok(objects) => objects,
            Err(_) => {
                stream.create_object_store(object_store::Config { bucket: BUCKET.into(), ..Default::default() }).await?
            }
        };
        Ok(Self { keys, objects, context: stream, chunk: CHUNK.min(client.server_info().max_payload / 2), patience })
    }

    pub async fn load(&self) -> Result<Option<Vec<u8>>> {
        let mut object = match timeout(self.patience, self.objects.get(STATE)).await? {
            Err(error) if error.kind() == GetErrorKind::NotFound => return Ok(None),
            object => object?,
        };
        let mut bytes = Vec::new();
        while timeout(self.patience, object.read_buf(&mut bytes)).await?? > 0 {}
        Ok(Some(bytes))
    }

    /// Removes the chunks of saves that were never finished.
    pub async fn purge_leftovers(&self) -> Result<()> {
        let chunks = format!("$O.{BUCKET}.C.");
        let current = match self.objects.info(STATE).await {
            Err(error) if error.kind() == InfoErrorKind::NotFound => None,
            info => Some(format!("{chunks}{}", info?.nuid)),
        };
        let stream = self.context.get_stream(format!("OBJ_{BUCKET}")).await?;
        let subjects: Vec<(String, usize)> =
            stream.info_with_subjects(format!("{chunks}>")).await?.try_collect().await?;
        for (subject, _) in subjects.into_iter().filter(|(subject, _)| Some(subject) != current.as_ref()) {
            stream.purge().filter(subject).await?;
        }
        Ok(())
    }

    /// The old state stands until the new one is whole.
    pub async fn save(&self, mut bytes: &[u8]) -> Result<()> {
        let metadata = ObjectMetadata { name: STATE.into(), chunk_size: Some(self.chunk), ..Default::default() };
        self.objects.put(metadata, &mut bytes).await?;
        Ok(())
    }
}
