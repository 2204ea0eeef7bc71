//! The policy's `[verification]` and `[forwarder]` sections.

use std::path::PathBuf;

use super::{
    schema::{keywords, section},
    values::{Count, Period, Positive},
};
use crate::{defence::poisoning::schema::regex::NameRegex, name::Name};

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
        attacker: Attacker = Attacker::Throttle,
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
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        strict: bool = false,
        #[serde(skip_serializing_if = "Option::is_none")]
        schema: Option<PathBuf> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        schema_section: Option<String> = None,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        patterns: Vec<PatternSection> = Vec::new(),
    }
}

section! {
    /// `data` is for the names of Data, and `certificate` and `signers` for the names of keys.
    #[derive(Eq)]
    PatternSection {
        #[serde(skip_serializing_if = "Option::is_none")]
        data: Option<NameRegex> = None,
        #[serde(skip_serializing_if = "Option::is_none")]
        certificate: Option<NameRegex> = None,
        signers: Vec<NameRegex> = Vec::new(),
        digest: bool = false,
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
keywords! { Attacker { Throttle = "throttle", Block = "block", } }
keywords! { Forged { Pass = "pass", Drop = "drop", } }

impl VerificationSection {
    pub(super) fn files(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let of_rules = self.rules.iter_mut().flat_map(|rule| [&mut rule.hmac_key_file, &mut rule.schema]).flatten();
        self.anchors.iter_mut().chain(&mut self.certificates).chain(of_rules)
    }

    /// Whether any signature is checked by a rule.
    pub fn has_rules(&self) -> bool {
        self.mode != VerificationMode::Off && (!self.anchors.is_empty() || self.rules.iter().any(|rule| !rule.exempt))
    }

    pub(super) fn check(&self) -> Result<(), (&'static str, String)> {
        const RULES: &str = "verification.rules";
        const PATTERNS: &str = "verification.rules.patterns";
        for (key, count) in [
            ("verification.anchors", self.anchors.len()),
            ("verification.certificates", self.certificates.len()),
            (RULES, self.rules.len()),
            (PATTERNS, self.rules.iter().map(|rule| rule.patterns.len()).sum()),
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
            rule.check(!self.anchors.is_empty()).map_err(|cause| (RULES, format!("the rule for {prefix} {cause}")))?;
            for (number, pattern) in (1..).zip(&rule.patterns) {
                pattern.check().map_err(|cause| (PATTERNS, format!("pattern {number} for {prefix}: {cause}")))?;
            }
        }
        if self.theta.0 <= 1.0 {
            return Err(("verification.theta", "it must be above 1, or calm traffic counts as an attack".into()));
        }
        Ok(())
    }
}

impl RuleSection {
    fn check(&self, has_anchors: bool) -> Result<(), &'static str> {
        let has_own_keys = self.hmac_key_file.is_some() || !self.signers.is_empty();
        let needs_anchors = self.hmac_key_file.is_none() || !self.signers.is_empty();
        if self.exempt && (has_own_keys || self.schema.is_some() || !self.patterns.is_empty() || self.strict) {
            Err("is `exempt`, so it can have no signers, patterns, schema or `strict`")
        } else if self.schema.is_some() && has_own_keys {
            Err("has a `schema`, so it can have no `signers` or `hmac_key_file`")
        } else if self.schema.is_none() && self.schema_section.is_some() {
            Err("has a `schema_section` but no `schema`")
        } else if !has_anchors && !self.exempt && self.schema.is_none() && needs_anchors {
            Err("needs `anchors`, or no signer could be trusted")
        } else {
            Ok(())
        }
    }
}

impl PatternSection {
    fn check(&self) -> Result<(), String> {
        let ((Some(regex), None) | (None, Some(regex))) = (&self.data, &self.certificate) else {
            return Err("it needs either `data` or `certificate`".into());
        };
        if self.digest && self.certificate.is_some() {
            return Err("a certificate that is signed with a digest would vouch for anyone".into());
        }
        if self.signers.is_empty() && !self.digest {
            return Err("it needs `signers`, or `digest = true`".into());
        }
        regex.check_standalone()?;
        self.signers.iter().try_for_each(|signer| regex.check_references(signer.references()))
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
