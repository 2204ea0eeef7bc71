//! ndn-cxx's validator configuration. The first rule whose filter matches decides, and any of its checkers may accept.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use super::{
    Ruling, SignedPacket, Steps, TooCostly, any, info,
    info::{Error, InfoNode},
    regex,
    regex::{NameRegex, Template},
};
use crate::{
    defence::poisoning::signature,
    name::Name,
    text::{FileError, excerpt},
};

const MAX_RULES: usize = 1024;
/// Where nlsr.conf has the rules for Data.
const USUAL_SECTION: &str = "security.validator";
/// The KeyLocator that ndn-cxx makes up for a DigestSha256.
const DIGEST_IDENTITY: &[u8] = b"\x08\x09localhost\x08\x08identity\x08\x0ddigest-sha256";

#[derive(Clone, PartialEq, Eq)]
pub struct Validator {
    rules: Vec<Rule>,
}

/// A `trust-anchor` section.
pub struct AnchorEntry {
    pub line: usize,
    pub source: AnchorSource,
    /// How often it is to be read again.
    pub refresh: Option<Duration>,
}

pub enum AnchorSource {
    File(PathBuf),
    Folder(PathBuf),
    Base64(String),
}

#[derive(Clone, PartialEq, Eq)]
struct Rule {
    id: String,
    /// With none, it is for every name.
    filters: Vec<NameTest>,
    checkers: Vec<RuleChecker>,
}

#[derive(Clone, PartialEq, Eq)]
enum NameTest {
    Related(Name, Relation),
    Regex(NameRegex),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    Equal,
    Prefix,
    StrictPrefix,
}

#[derive(Clone, PartialEq, Eq)]
struct RuleChecker {
    signature_type: u64,
    locator: LocatorTest,
}

#[derive(Clone, PartialEq, Eq)]
enum LocatorTest {
    Any,
    Name(NameTest),
    /// A name that is made from the locator, in relation to one that is made from the packet's.
    Hyper {
        key: Rewrite,
        relation: Relation,
        packet: Rewrite,
    },
}

#[derive(Clone, PartialEq, Eq)]
struct Rewrite(Box<NameRegex>, Template);

impl Validator {
    /// `section` is the path to the rules in a larger file, such as `rib.localhop_security`. `path` is only for errors.
    pub fn parse(path: &Path, text: &str, section: Option<&str>) -> Result<(Self, Vec<AnchorEntry>), FileError> {
        regex::check_total(text).map_err(|cause| FileError::new(path, None, cause))?;
        let read = || -> Result<(Self, Vec<AnchorEntry>), Error> {
            let file = info::parse(text)?;
            let section = find_section(&file, section)?;
            section.allow_only(&["rule", "trust-anchor"])?;
            if let Some(excess) = section.all("rule").nth(MAX_RULES) {
                return Err(excess.error(format!("there are more than the limit of {MAX_RULES}")));
            }
            let anchors = section.all("trust-anchor").map(read_anchor).collect::<Result<_, Error>>()?;
            let rules: Vec<Rule> =
                section.all("rule").filter_map(|rule| read_rule(rule).transpose()).collect::<Result<_, Error>>()?;
            if rules.is_empty() {
                return Err((section.line, "there is no rule `for data`, so nothing could verify".into()));
            }
            Ok((Self { rules }, anchors))
        };
        read().map_err(|(line, cause)| FileError::new(path, Some(line), cause))
    }

    pub fn judge(&self, claim: &SignedPacket<'_>) -> Ruling {
        let steps = &mut Steps::new();
        for rule in &self.rules {
            let is_allowed = match any(&rule.filters, |filter| filter.holds(claim.name, steps)) {
                Ok(false) if !rule.filters.is_empty() => continue,
                Ok(_) => any(&rule.checkers, |checker| checker.accepts(claim, steps)),
                Err(error) => Err(error),
            };
            return Ruling::new(claim, format!("the schema's rule \"{}\"", rule.id), is_allowed);
        }
        Ruling::no_rule("the schema".into())
    }
}

impl RuleChecker {
    fn accepts(&self, claim: &SignedPacket<'_>, steps: &mut Steps) -> Result<bool, TooCostly> {
        if claim.signature_type != self.signature_type {
            return Ok(false);
        }
        let (locator, identity) =
            claim.signer.map_or((DIGEST_IDENTITY, DIGEST_IDENTITY), |signer| (signer.locator, signer.key.identity()));
        match &self.locator {
            LocatorTest::Any => Ok(true),
            LocatorTest::Name(test @ NameTest::Related(..)) => test.holds(identity, steps),
            LocatorTest::Name(test @ NameTest::Regex(_)) => test.holds(locator, steps),
            LocatorTest::Hyper { key, relation, packet } => {
                let names = key.apply(locator, steps)?.zip(packet.apply(claim.name, steps)?);
                Ok(names.is_some_and(|(key, packet)| relation.holds(&key, &packet)))
            }
        }
    }
}

impl NameTest {
    fn holds(&self, name: &[u8], steps: &mut Steps) -> Result<bool, TooCostly> {
        match self {
            Self::Related(own, relation) => Ok(relation.holds(own.as_bytes(), name)),
            Self::Regex(regex) => regex.is_match(name, steps),
        }
    }
}

impl Relation {
    fn holds(self, first: &[u8], second: &[u8]) -> bool {
        match self {
            Self::Equal => first == second,
            Self::Prefix => second.starts_with(first),
            Self::StrictPrefix => second.starts_with(first) && first != second,
        }
    }
}

impl Rewrite {
    fn new(regex: NameRegex, template: &str) -> Result<Self, String> {
        Template::parse(template, &regex).map(|template| Self(regex.into(), template))
    }

    fn apply(&self, name: &[u8], steps: &mut Steps) -> Result<Option<Vec<u8>>, TooCostly> {
        Ok(self.0.first_match(name, steps)?.map(|captures| self.1.expand(&captures)))
    }
}

fn find_section<'a>(file: &'a InfoNode, wanted: Option<&str>) -> Result<&'a InfoNode, Error> {
    let mut found = Vec::new();
    list_sections(file, "", &mut found);
    let named = |path: &str| found.iter().find(|section| section.0.eq_ignore_ascii_case(path)).map(|section| section.1);
    let chosen = match (wanted, &found[..]) {
        (_, []) => return Err((1, "this is no validator configuration: it has no `rule` or `trust-anchor`".into())),
        (Some(path), _) => named(path),
        (None, [only]) => Some(only.1),
        (None, _) => named("").or_else(|| named(USUAL_SECTION)),
    };
    chosen.ok_or_else(|| {
        let paths: Vec<String> = found.iter().take(8).map(|section| format!("\"{}\"", excerpt(&section.0))).collect();
        (1, format!("set `schema_section` to one of the sections that have rules: {}", paths.join(", ")))
    })
}

fn list_sections<'a>(entry: &'a InfoNode, path: &str, found: &mut Vec<(String, &'a InfoNode)>) {
    if entry.all("rule").chain(entry.all("trust-anchor")).next().is_some() {
        return found.push((path.trim_start_matches('.').into(), entry));
    }
    for child in entry.children.iter().filter(|child| !child.children.is_empty()) {
        list_sections(child, &format!("{path}.{}", excerpt(&child.key)), found);
    }
}

/// Gives nothing for a rule about signed Interests, which we never check.
fn read_rule(rule: &InfoNode) -> Result<Option<Rule>, Error> {
    rule.allow_only(&["id", "for", "filter", "checker"])?;
    if !rule.required("for")?.choice(&[("data", true), ("interest", false)])? {
        return Ok(None);
    }
    let checkers: Vec<RuleChecker> = rule.all("checker").map(read_checker).collect::<Result<_, Error>>()?;
    if checkers.is_empty() {
        return Err(rule.error("it has no `checker`"));
    }
    let filters = rule.all("filter").map(read_name_test).collect::<Result<_, Error>>()?;
    Ok(Some(Rule { id: excerpt(&rule.required("id")?.value), filters, checkers }))
}

fn read_name_test(entry: &InfoNode) -> Result<NameTest, Error> {
    entry.required("type")?.choice(&[("name", ())])?;
    if let Some(regex) = entry.optional("regex")? {
        entry.allow_only(&["type", "regex"])?;
        return read_regex(regex).map(NameTest::Regex);
    }
    entry.allow_only(&["type", "name", "relation", "regex"])?;
    // ndn-cxx takes a name without its first slash too.
    let read_name = |uri: &str| format!("/{}", uri.strip_prefix("ndn:").unwrap_or(uri)).parse();
    Ok(NameTest::Related(entry.required("name")?.parsed(read_name)?, read_relation(entry.required("relation")?)?))
}

fn read_regex(entry: &InfoNode) -> Result<NameRegex, Error> {
    entry.parsed(|text| text.parse().and_then(|regex: NameRegex| regex.check_standalone().map(|()| regex)))
}

fn read_relation(entry: &InfoNode) -> Result<Relation, Error> {
    entry.choice(&[
        ("equal", Relation::Equal),
        ("is-prefix-of", Relation::Prefix),
        ("is-strict-prefix-of", Relation::StrictPrefix),
    ])
}

fn read_checker(checker: &InfoNode) -> Result<RuleChecker, Error> {
    const TYPES: [(&str, u64); 3] =
        [("ecdsa-sha256", signature::ECDSA), ("rsa-sha256", signature::RSA), ("sha256", signature::DIGEST)];
    let is_hierarchical = checker.required("type")?.choice(&[("customized", false), ("hierarchical", true)])?;
    checker.allow_only(if is_hierarchical { &["type", "sig-type"] } else { &["type", "sig-type", "key-locator"] })?;
    let signature_type = checker.optional("sig-type")?.map_or(Ok(signature::ECDSA), |entry| entry.choice(&TYPES))?;
    let locator = if is_hierarchical {
        hierarchy().map_err(|cause| checker.error(cause))?
    } else if signature_type == signature::DIGEST && checker.optional("key-locator")?.is_none() {
        LocatorTest::Any
    } else {
        read_locator_test(checker.required("key-locator")?)?
    };
    Ok(RuleChecker { signature_type, locator })
}

/// The signer's identity is a prefix of the packet's name.
fn hierarchy() -> Result<LocatorTest, String> {
    Ok(LocatorTest::Hyper {
        key: Rewrite::new("^(<>*)<KEY><>{1,3}$".parse()?, r"\1")?,
        relation: Relation::Prefix,
        packet: Rewrite::new("^".parse()?, r"\0")?,
    })
}

fn read_locator_test(locator: &InfoNode) -> Result<LocatorTest, Error> {
    let Some(hyper) = locator.optional("hyper-relation")? else {
        return read_name_test(locator).map(LocatorTest::Name);
    };
    locator.required("type")?.choice(&[("name", ())])?;
    locator.allow_only(&["type", "hyper-relation"])?;
    hyper.allow_only(&["k-regex", "k-expand", "h-relation", "p-regex", "p-expand"])?;
    let rewrite = |regex: &'static str, template: &'static str| {
        let regex = read_regex(hyper.required(regex)?)?;
        hyper.required(template)?.parsed(|text| Rewrite::new(regex, text))
    };
    Ok(LocatorTest::Hyper {
        key: rewrite("k-regex", "k-expand")?,
        relation: read_relation(hyper.required("h-relation")?)?,
        packet: rewrite("p-regex", "p-expand")?,
    })
}

fn read_anchor(anchor: &InfoNode) -> Result<AnchorEntry, Error> {
    let kind = anchor.required("type")?;
    if kind.value.eq_ignore_ascii_case("any") {
        return Err(kind.error("`any` is not supported, as it turns all checks off; `exempt = true` does that"));
    }
    type Make = fn(String) -> AnchorSource;
    let (key, make) = kind.choice::<(&str, Make)>(&[
        ("file", ("file-name", |path| AnchorSource::File(path.into()))),
        ("dir", ("dir", |path| AnchorSource::Folder(path.into()))),
        ("base64", ("base64-string", AnchorSource::Base64)),
    ])?;
    anchor.allow_only(&["type", key, "refresh"])?;
    let refresh = anchor.optional("refresh")?.map(|entry| entry.parsed(read_refresh)).transpose()?;
    Ok(AnchorEntry { line: anchor.line, source: make(anchor.required(key)?.value.clone()), refresh })
}

/// As in ndn-cxx, zero stands for an hour.
fn read_refresh(text: &str) -> Result<Duration, String> {
    let seconds = [('s', 1), ('m', 60), ('h', 3600)].into_iter().find_map(|(unit, seconds): (char, u64)| {
        Some(u64::from(text.strip_suffix(unit)?.parse::<u32>().ok()?) * seconds)
    });
    match seconds.ok_or("expected a whole number and s, m or h")? {
        0 => Ok(Duration::from_hours(1)),
        seconds => Ok(Duration::from_secs(seconds)),
    }
}
