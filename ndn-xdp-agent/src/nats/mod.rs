//! Routers and controllers on NATS. Routers use plain subjects, and only controllers use JetStream.

pub mod deploy;
mod jetstream_store;
mod lease;
pub mod parts;
mod saver;
pub mod service;
pub mod status;
pub mod uplink;

use std::{path::PathBuf, time::Duration};

use async_nats::{Client, ConnectError, ConnectOptions, Event};
use bytesize::ByteSize;
use ndn_xdp_core::{
    policy::{NatsSection, Server},
    text,
    text::FileError,
};
use ndn_xdp_files as files;
use tokio::sync::watch;

/// A router's name follows.
pub const REPORTS: &str = "ndnxdp.report.";
pub const PLANS: &str = "ndnxdp.plan";
/// No router's name has a dot, so none can be this user.
pub const CONTROLLER: &str = "ndn-xdp.controller";

/// Where and as whom to connect.
#[derive(Clone, PartialEq, Eq)]
pub struct Login {
    servers: Vec<String>,
    user: String,
    password: Option<String>,
    ca_file: Option<PathBuf>,
    tls: bool,
}

/// The connection is up, or why it is not.
pub type Health = Result<(), String>;

impl Login {
    pub fn read(section: &NatsSection, usual_user: &str) -> Result<Self, FileError> {
        let read_password = |path: &PathBuf| {
            let password = files::read(path, ByteSize::kib(4))?.trim().to_owned();
            Some(password)
                .filter(|password| !password.is_empty())
                .ok_or_else(|| FileError::new(path, None, "it is empty"))
        };
        if let Some(path) = &section.ca_file
            && !files::read_bytes(path, ByteSize::mib(1))?.windows(17).any(|window| window == b"BEGIN CERTIFICATE")
        {
            return Err(FileError::new(path, None, "expected X.509 certificates in PEM, saved as plain ASCII"));
        }
        Ok(Self {
            servers: section.servers.iter().map(Server::to_string).collect(),
            user: section.user.clone().unwrap_or_else(|| usual_user.into()),
            password: section.password_file.as_ref().map(read_password).transpose()?,
            ca_file: section.ca_file.clone(),
            tls: section.tls,
        })
    }

    fn options(&self) -> ConnectOptions {
        let mut options = ConnectOptions::new().name(&self.user).require_tls(self.tls);
        if let Some(password) = &self.password {
            options = options.user_and_password(self.user.clone(), password.clone());
        }
        self.ca_file.iter().fold(options, |options, file| options.add_root_certificates(file.clone()))
    }

    pub async fn connect_once(&self) -> Result<Client, ConnectError> {
        self.options().connect(&self.servers).await
    }

    /// Tries until it has a client, which then reconnects by itself within about a period.
    pub async fn connect(&self, period: Duration, health: &watch::Sender<Health>) -> Client {
        let beat = (period / 2).clamp(Duration::from_millis(500), Duration::from_secs(5));
        loop {
            let listener = health.clone();
            let on_event = move |event: Event| {
                match event {
                    Event::Connected => _ = listener.send_replace(Ok(())),
                    Event::Disconnected => _ = listener.send_replace(Err("the connection was lost".into())),
                    Event::ServerError(error) => tracing::warn!("NATS: {}", text::printable(&error.to_string())),
                    _ => {}
                }
                std::future::ready(())
            };
            let pause = move |attempts: usize| {
                if attempts <= 1 { Duration::ZERO } else { beat.mul_f64(rand::random_range(0.1..0.4)) }
            };
            let options =
                self.options().ping_interval(beat).connection_timeout(2 * beat).reconnect_delay_callback(pause);
            match options.event_callback(on_event).connect(&self.servers).await {
                Ok(client) => {
                    _ = health.send_replace(Ok(()));
                    return client;
                }
                Err(error) => _ = health.send_replace(Err(text::printable(&error.to_string()))),
            }
            tokio::time::sleep(pause(2)).await;
        }
    }
}

/// Logs each change of a connection's health, for as long as it has a sender.
async fn log_health(mut health: watch::Receiver<Health>) {
    let mut last = None;
    while health.changed().await.is_ok() {
        let now = health.borrow_and_update().clone();
        match &now {
            _ if last.as_ref() == Some(&now) => {}
            Ok(()) => tracing::info!("connected to NATS"),
            Err(cause) => tracing::warn!("no connection to NATS: {cause}"),
        }
        last = Some(now);
    }
}
