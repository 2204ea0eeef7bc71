//! The controller's file. docs/network.md is its reference.

use std::{collections::HashSet, path::Path};

use ndn_xdp_common::rewrite::hint::MAX_MONITORS;

use super::message::{MAX_CONTENTS, MAX_WHITE_LIST};
use crate::{
    policy::{
        DistinctUsersSection, NatsSection, RouterName, Version, schema,
        schema::{keywords, section},
        values::{Count, Period},
    },
    text::FileError,
};

section! {
    Config {
        version: Version = Version::CURRENT,
        period: Period = Period::seconds(2),
        monitors: Vec<RouterName> = Vec::new(),
        contents: Count<1, MAX_CONTENTS> = Count(1000),
        rank: Rank = Rank::DistinctUsers,
        history: Count<1, 8> = Count(3),
        trust_reports: bool = false,
        distinct_users: DistinctUsersSection = DistinctUsersSection::default(),
        nats: NatsSection = NatsSection::default(),
    }
}

keywords! { Rank { DistinctUsers = "distinct-users", Requests = "requests", } }

impl Config {
    /// `path` is only for errors.
    pub fn parse(path: &Path, text: &str) -> Result<Self, FileError> {
        let config: Self = schema::parse(path, text)?;
        config.check().map_err(|(key, cause)| schema::fault(path, text, key, &cause))?;
        Ok(config)
    }

    pub fn check(&self) -> Result<(), (&'static str, String)> {
        let count = self.monitors.len();
        let mut seen = HashSet::new();
        if !(1..=MAX_MONITORS).contains(&count) {
            return Err(("monitors", format!("name from 1 to {MAX_MONITORS} routers, not {count}")));
        }
        if let Some(twice) = self.monitors.iter().find(|monitor| !seen.insert(monitor.as_str())) {
            return Err(("monitors", format!("{twice} is listed twice")));
        }
        if count * self.contents.0 > MAX_WHITE_LIST {
            let most = MAX_WHITE_LIST / count;
            return Err((
                "contents",
                format!("a white-list has at most {MAX_WHITE_LIST} names, so {count} monitors can have {most} each"),
            ));
        }
        if self.nats.servers.is_empty() {
            return Err(("nats.servers", "name at least one, such as \"tls://nats.example.net:4222\"".into()));
        }
        Ok(())
    }
}
