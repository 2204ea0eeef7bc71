//! What controllers keep in JetStream: the lease, the leader's status, and the state.

use std::time::Duration;

use anyhow::Result;
use async_nats::{
    Client, jetstream,
    jetstream::{
        kv, object_store,
        object_store::{GetErrorKind, ObjectMetadata, ObjectStore},
    },
};
use tokio::io::AsyncReadExt;

const BUCKET: &str = "ndnxdp";
const STATE: &str = "state";
pub const STATUS: &str = "status";
const CHUNK: usize = 256 << 10;

#[derive(Clone)]
pub struct JetStreamStore {
    pub keys: kv::Store,
    objects: ObjectStore,
    chunk: usize,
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
        Ok(Self { keys, objects, chunk: CHUNK.min(client.server_info().max_payload / 2) })
    }

    pub async fn load(&self) -> Result<Option<Vec<u8>>> {
        let mut object = match self.objects.get(STATE).await {
            Err(error) if error.kind() == GetErrorKind::NotFound => return Ok(None),
            object => object?,
        };
        let mut bytes = Vec::new();
        object.read_to_end(&mut bytes).await?;
        Ok(Some(bytes))
    }

    /// The old state stands until the new one is whole.
    pub async fn save(&self, mut bytes: &[u8]) -> Result<()> {
        let metadata = ObjectMetadata { name: STATE.into(), chunk_size: Some(self.chunk), ..Default::default() };
        self.objects.put(metadata, &mut bytes).await?;
        Ok(())
    }
}
