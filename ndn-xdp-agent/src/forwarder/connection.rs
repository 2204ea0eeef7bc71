//! The task that owns the socket, and matches what comes back to the Interests that wait.

use std::{io, path::PathBuf};

use bytemuck::Zeroable;
use ndn_xdp_common::wire::{
    Extent, MAX_PACKET,
    envelope::Transport,
    lp::{HAS_NACK, HAS_PAYLOAD, Lp},
    tlv,
    tlv::Element,
};
use ndn_xdp_core::{name::child, text::printable};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
    sync::{mpsc, oneshot},
};

use super::Error;

pub enum Incoming {
    Interest(Vec<u8>),
    /// Its routes to us are gone.
    Closed(Error),
}

pub struct Call {
    pub name: Vec<u8>,
    pub can_be_prefix: bool,
    pub interest: Vec<u8>,
    pub reply: oneshot::Sender<Result<Vec<u8>, Error>>,
}

pub enum Outgoing {
    Call(Call),
    Reply(Vec<u8>),
}

pub async fn serve(socket: PathBuf, mut inbox: mpsc::Receiver<Outgoing>, incoming: mpsc::Sender<Incoming>) {
    while let Some(first) = inbox.recv().await {
        let Outgoing::Call(first) = first else { continue };
        let mut pending = vec![first];
        let Err(cause) = converse(&socket, &mut inbox, &mut pending, &incoming).await else { return };
        let error = Error::Unreachable(printable(&socket.to_string_lossy()), cause.to_string());
        pending.into_iter().for_each(|call| _ = call.reply.send(Err(error.clone())));
        // It fails only if nobody listens.
        _ = incoming.send(Incoming::Closed(error)).await;
    }
}

/// Ends without an error once nobody can call any more.
async fn converse(
    socket: &PathBuf,
    inbox: &mut mpsc::Receiver<Outgoing>,
    pending: &mut Vec<Call>,
    incoming: &mpsc::Sender<Incoming>,
) -> io::Result<()> {
    let mut stream = UnixStream::connect(socket).await?;
    let mut received = Vec::with_capacity(2 * MAX_PACKET);
    stream.write_all(&pending[0].interest).await?;
    loop {
        tokio::select! {
            call = inbox.recv() => {
                let call = match call {
                    Some(Outgoing::Call(call)) => call,
                    Some(Outgoing::Reply(packet)) => {
                        stream.write_all(&packet).await?;
                        continue;
                    }
                    None => return Ok(()),
                };
                let written = stream.write_all(&call.interest).await;
                pending.retain(|call| !call.reply.is_closed());
                pending.push(call);
                written?;
            }
            read = stream.read_buf(&mut received) => {
                if read? == 0 {
                    return Err(io::Error::other("it closed the connection"));
                }
                while let Ok(packet) = Element::read(&received[..], 0, received.len()) {
                    deliver(&received[..packet.value.end()], pending, incoming);
                    received.drain(..packet.value.end());
                }
                if received.len() > MAX_PACKET {
                    return Err(io::Error::other("it does not speak NDN"));
                }
            }
        }
    }
}

fn deliver(bytes: &[u8], pending: &mut Vec<Call>, incoming: &mpsc::Sender<Incoming>) -> Option<()> {
    let mut link = Lp::zeroed();
    link.parse(bytes, &Extent::whole(bytes.len()), Transport::ETHERNET).ok().filter(|()| link.has(HAS_PAYLOAD))?;
    let packet = &bytes[link.payload.at..link.payload.end];
    let is_nack = link.has(HAS_NACK);
    if !is_nack && child(packet, tlv::INTEREST).is_some() {
        // One that finds the agent busy times out, as in any full queue.
        return incoming.try_send(Incoming::Interest(packet.to_vec())).ok();
    }
    let name = child(child(packet, if is_nack { tlv::INTEREST } else { tlv::DATA })?, tlv::NAME)?;
    let is_answered =
        |call: &mut Call| *name == call.name || !is_nack && call.can_be_prefix && name.starts_with(&call.name);
    for call in pending.extract_if(.., is_answered) {
        // A caller that has given up needs no answer.
        _ = call.reply.send(if is_nack { Err(Error::Nacked) } else { Ok(packet.to_vec()) });
    }
    Some(())
}
