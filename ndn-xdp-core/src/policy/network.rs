//! The policy's `[network]` section, and the settings for NATS that the controller has too.

use std::{fmt, path::PathBuf, str::FromStr};

use super::{FaceUri, MAX_LISTED_FACES, schema::section};
use crate::{
    name::{Name, generic},
    text::serde_as_text,
};

section! {
    NetworkSection {
        #[serde(skip_serializing_if = "Option::is_none")]
        router: Option<RouterName> = None,
        router_faces: Vec<FaceUri> = Vec::new(),
        nats: NatsSection = NatsSection::default(),
    }
}

section! {
    NatsSection {
        servers: Vec<Server> = Vec::new(),
        #[serde(skip_serializing_if = "Option::is_none")]
        user: Option<String> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        password_file: Option<PathBuf> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        ca_file: Option<PathBuf> = None,
        tls: bool = true,
    }
}

impl NetworkSection {
    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        match (&self.router, self.nats.servers.is_empty()) {
            (Some(_), true) => Err(("network.router", "it needs `servers` under [network.nats]".into())),
            (None, false) => {
                Err(("network.nats.servers", "it needs this router's name, as `router` under [network]".into()))
            }
            _ if self.router_faces.len() > MAX_LISTED_FACES => {
                Err(("network.router_faces", format!("there are more than the limit of {MAX_LISTED_FACES}")))
            }
            _ => Ok(()),
        }
    }
}

impl NatsSection {
    pub fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [&mut self.password_file, &mut self.ca_file].into_iter().flatten()
    }
}

/// It is part of a NATS subject, of a file's name and of a ForwardingHint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RouterName(String);

impl RouterName {
    pub const MAX: usize = 64;

    pub fn allows(c: char) -> bool {
        c.is_ascii_alphanumeric() || c == '-' || c == '_'
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// The name that forwarders route to a monitor.
pub fn monitor_prefix(router: &str) -> Name {
    Name::from_components(&generic(&[b"ndn-xdp", b"monitor", router.as_bytes()]))
}

impl FromStr for RouterName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = (1..=Self::MAX).contains(&text.len()) && text.chars().all(Self::allows);
        is_plain.then(|| Self(text.into())).ok_or_else(|| {
            format!("expected up to {} letters, digits, dashes and underscores, found `{text}`", Self::MAX)
        })
    }
}

impl fmt::Display for RouterName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

serde_as_text!(RouterName, "a router's name");

/// A NATS server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server(pub url::Url);

impl Server {
    /// An IPv6 address is without its brackets.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = if text.contains("://") { text.parse() } else { format!("nats://{text}").parse() };
        let is_usable =
            |url: &url::Url| matches!(url.scheme(), "nats" | "tls") && url.has_host() && url.username().is_empty();
        url.ok()
            .filter(is_usable)
            .map(Self)
            .ok_or_else(|| "expected a server such as \"tls://nats.example.net:4222\", with no password in it".into())
    }
}

impl fmt::Display for Server {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

serde_as_text!(Server, "a server, such as \"tls://nats.example.net:4222\"");
