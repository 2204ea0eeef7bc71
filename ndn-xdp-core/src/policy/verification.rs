//! The policy's `[verification]` and `[forwarder]` sections.

use std::path::PathBuf;

use super::{
    schema::{keywords, section},
    values::{Count, Period, Positive},
};
use crate::name::Name;

/// Of rules, and of files in each list.
const MAX_LISTED: usize = 1024;

section! {
    VerificationSection {
        mode: VerificationMode = VerificationMode::OnHit,
        anchors: Vec<PathBuf> = Vec::new(),
        certificates: Vec<PathBuf> = Vec::new(),
        max_chain: Count<0, 32> = Count(8),
        unverifiable: Unverifiable = Unverifiable::Serve,
        forged: Forged = Forged::Pass,
        suspect_for: Period = Period::seconds(60),
        idle: bool = true,
        cpu_percent: Positive<100> = Positive(25.0),
        lossy_probability: Positive<1> = Positive(0.1),
        theta: Positive<100> = Positive(1.5),
        rules: Vec<RuleSection> = Vec::new(),
    }
}

section! {
    RuleSection {
        #[serde(skip_serializing_if = "Option::is_none")]
        prefix: Option<Name> = None,
        signers: Vec<Name> = Vec::new(),
        #[serde(skip_serializing_if = "Option::is_none")]
        hmac_key_file: Option<PathBuf> = None,
        exempt: bool = false,
    }
}

section! {
    ForwarderSection {
        #[serde(skip_serializing_if = "Option::is_none")]
        socket: Option<PathBuf> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        certificate: Option<PathBuf> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        key_file: Option<PathBuf> = None,
    }
}

keywords! { VerificationMode { OnHit = "on-hit", All = "all", Lossy = "lossy", Off = "off", } }
keywords! { Unverifiable { Serve = "serve", Refuse = "refuse", } }
keywords! { Forged { Pass = "pass", Drop = "drop", } }

impl VerificationSection {
    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let keys = self.rules.iter_mut().flat_map(|rule| &mut rule.hmac_key_file);
        self.anchors.iter_mut().chain(&mut self.certificates).chain(keys)
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        const RULES: &str = "verification.rules";
        for (key, count) in [
            ("verification.anchors", self.anchors.len()),
            ("verification.certificates", self.certificates.len()),
            (RULES, self.rules.len()),
        ] {
            if count > MAX_LISTED {
                return Err((key, format!("{count} are over the limit of {MAX_LISTED}")));
            }
        }
        for (index, rule) in self.rules.iter().enumerate() {
            let prefix = rule.prefix.as_ref().ok_or_else(|| (RULES, format!("rule {} has no `prefix`", index + 1)))?;
            if self.rules[..index].iter().any(|earlier| earlier.prefix == rule.prefix) {
                return Err((RULES, format!("{prefix} has two rules; list all its signers in one")));
            }
            if rule.exempt && (rule.hmac_key_file.is_some() || !rule.signers.is_empty()) {
                return Err((RULES, format!("the rule for {prefix} is `exempt`, so it can have no signers")));
            }
            if self.anchors.is_empty() && !rule.exempt && (rule.hmac_key_file.is_none() || !rule.signers.is_empty()) {
                return Err((RULES, format!("the rule for {prefix} needs `anchors`, or no signer could be trusted")));
            }
        }
        if self.theta.0 <= 1.0 {
            return Err(("verification.theta", "it must be above 1, or calm traffic counts as an attack".into()));
        }
        Ok(())
    }
}

impl ForwarderSection {
    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        // As client.conf writes it.
        if let Some(path) = self.socket.as_ref().and_then(|socket| socket.to_str()?.strip_prefix("unix://")) {
            self.socket = Some(path.into());
        }
        [&mut self.socket, &mut self.certificate, &mut self.key_file].into_iter().flatten()
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        match (&self.certificate, &self.key_file) {
            (Some(_), None) => Err(("forwarder.certificate", "it needs its private key, as `key_file`".into())),
            (None, Some(_)) => Err(("forwarder.key_file", "it needs its `certificate`".into())),
            _ => Ok(()),
        }
    }
}
