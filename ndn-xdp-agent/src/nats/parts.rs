//! Messages that are larger than the server's payload limit. Each part starts with the message's id,
//! its whole length and the part's offset, as 32-bit big-endian numbers.

use async_nats::{Client, PublishError};
use ndn_xdp_core::controller::message::Error;

const HEADER: usize = 12;

pub fn split(message: &[u8], max_payload: usize) -> impl Iterator<Item = Vec<u8>> {
    let id = rand::random::<u32>();
    let room = max_payload.saturating_sub(HEADER).max(1);
    message.chunks(room).enumerate().map(move |(index, bytes)| {
        [[id, message.len() as u32, (index * room) as u32].map(u32::to_be_bytes).as_flattened(), bytes].concat()
    })
}

pub async fn publish(client: &Client, subject: &str, message: &[u8]) -> Result<(), PublishError> {
    for part in split(message, client.server_info().max_payload) {
        client.publish(subject.to_owned(), part.into()).await?;
    }
    Ok(())
}

/// Joins the parts from one sender. NATS keeps them in order, but may lose some.
#[derive(Default)]
pub struct Joiner {
    id: u32,
    bytes: Vec<u8>,
}

impl Joiner {
    /// A message that is refused gives one error, at its first part.
    pub fn push(&mut self, part: &[u8], limit: usize) -> Result<Option<Vec<u8>>, Error> {
        let (header, bytes) = part.split_first_chunk::<HEADER>().ok_or(Error::Malformed)?;
        let [id, len, offset] = bytemuck::cast::<_, [[u8; 4]; 3]>(*header).map(u32::from_be_bytes);
        let len = len as usize;
        let offset = offset as usize;
        if offset == 0 {
            *self = Self { id, bytes: Vec::new() };
        }
        if (id, offset) != (self.id, self.bytes.len()) {
            return Ok(None);
        }
        if len > limit || offset + bytes.len() > len {
            *self = Self::default();
            return Err(if len > limit { Error::Oversized } else { Error::Malformed });
        }
        self.bytes.extend(bytes);
        Ok((self.bytes.len() == len).then(|| std::mem::take(&mut self.bytes)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_message_within_the_limit_comes_out() {
        let message = (0..=255).collect::<Vec<u8>>();
        let mut joiner = Joiner::default();
        let parts: Vec<Vec<u8>> = split(&message, 100).collect();
        assert!(parts.iter().all(|part| part.len() <= 100));
        let mut push = |indexes: &[usize], limit| {
            Vec::from_iter(indexes.iter().filter_map(|&index| joiner.push(&parts[index], limit).transpose()))
        };
        assert_eq!(push(&[0, 2, 1, 1], 256), []);
        assert_eq!(push(&[0, 1, 2], 255), [Err(Error::Oversized)]);
        assert_eq!(push(&[0, 1, 2, 2], 256), [Ok(message)]);
    }
}
