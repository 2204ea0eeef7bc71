//! Reading the anchors, certificates and trust schemas that `[verification]` names.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bytesize::ByteSize;
use ndn_xdp_core::{
    defence::poisoning::{
        certificate::Certificate,
        rule::Rule,
        schema::{
            Schema,
            lvs::Model,
            validator::{AnchorEntry, AnchorSource, Validator},
        },
        trust::Trust,
    },
    policy::{RuleSection, VerificationSection},
    text,
    text::FileError,
};

use crate::credentials;

const MAX_SCHEMA: ByteSize = ByteSize::kib(256);
/// That one schema may name, with the files of its folders.
const MAX_ANCHORS: usize = 1024;

pub fn read(section: &VerificationSection) -> Result<Trust, FileError> {
    let anchors = read_all(&section.anchors)?;
    let certificates = read_all(&section.certificates)?;
    let mut rules = Vec::new();
    let mut notes = Vec::new();
    let mut refresh = None;
    for RuleSection { prefix, signers, hmac_key_file, exempt, strict, schema, schema_section, patterns } in
        &section.rules
    {
        let mut rule = Rule {
            prefix: prefix.clone().unwrap_or_default(),
            patterns: patterns.clone(),
            signers: signers.clone(),
            hmac_key: hmac_key_file.as_deref().map(credentials::hmac_key).transpose()?,
            is_exempt: *exempt,
            is_strict: *strict,
            ..Rule::default()
        };
        if let Some(path) = schema {
            let (schema, entries) =
                parse_schema(path, &crate::read_bytes(path, MAX_SCHEMA)?, schema_section.as_deref())?;
            refresh = entries.iter().filter_map(|entry| entry.refresh).chain(refresh).min();
            let mut absent = Vec::new();
            rule.anchors = read_anchors(path, &entries, &mut absent)?;
            rule.schema = Some(schema);
            if rule.anchors.is_empty() && anchors.is_empty() {
                let none = FileError::new(path, None, "it names no trust anchor, so the policy needs `anchors`");
                return Err(absent.into_iter().next().unwrap_or(none));
            }
            let instead = if rule.anchors.is_empty() { "; the policy's anchors are used instead" } else { "" };
            notes.extend(absent.iter().map(|error| format!("{error}{instead}")));
        }
        rules.push(rule);
    }
    let mut trust = Trust::new(anchors, certificates, rules, section.max_chain.0);
    trust.refresh = refresh;
    trust.notes = notes;
    Ok(trust)
}

fn read_all(paths: &[PathBuf]) -> Result<Vec<Certificate>, FileError> {
    Ok(paths.iter().map(|path| credentials::certificates(path)).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Tells the two kinds of schema apart by their content. `path` is only for errors.
pub fn parse_schema(path: &Path, bytes: &[u8], section: Option<&str>) -> Result<(Schema, Vec<AnchorEntry>), FileError> {
    let model = |bytes: &[u8]| match section {
        Some(_) => Err(FileError::new(path, None, "this is a Light VerSec model, which has no `schema_section`")),
        None => Ok((Schema::Lvs(Model::parse(bytes).map_err(|cause| FileError::new(path, None, cause))?), Vec::new())),
    };
    if Model::is_at_start_of(bytes) {
        return model(bytes);
    }
    let text = text::decode(path, bytes)?;
    if let Some(decoded) = credentials::base64(path, &text).ok().filter(|bytes| Model::is_at_start_of(bytes)) {
        return model(&decoded);
    }
    let is_lvs_rule = |line: &str| {
        let name =
            line.trim_start().strip_prefix('#').and_then(|rest| rest.split_once(':')).map(|parts| parts.0.trim_end());
        name.is_some_and(|name| name.chars().all(|c| c.is_alphanumeric() || c == '_'))
    };
    if let Some(line) = text.lines().position(is_lvs_rule) {
        let advice = "this is the source of a Light VerSec schema; compile it with python-ndn's `compile_lvs`";
        return Err(FileError::new(path, Some(line + 1), advice));
    }
    Validator::parse(path, &text, section).map(|(validator, anchors)| (Schema::Validator(validator), anchors))
}

/// Like ndn-cxx, this goes on past an anchor that is not there, and past other files in a folder. They go in `absent`.
fn read_anchors(
    schema: &Path,
    entries: &[AnchorEntry],
    absent: &mut Vec<FileError>,
) -> Result<Vec<Certificate>, FileError> {
    let mut anchors = Vec::new();
    let mut files_read = 0;
    for AnchorEntry { line, source, .. } in entries {
        let at_entry = |cause: String| FileError::new(schema, Some(*line), format!("trust-anchor: {cause}"));
        let (files, is_in_folder) = match source {
            AnchorSource::Base64(text) => {
                let decoded = credentials::certificates_in(schema, text.replace(' ', "").into_bytes());
                anchors.extend(decoded.map_err(|error| at_entry(error.cause))?);
                continue;
            }
            AnchorSource::File(file) => (vec![crate::beside(schema, file)], false),
            AnchorSource::Folder(folder) => {
                let folder = crate::beside(schema, folder);
                let files = files_in(&folder);
                if files.is_empty() {
                    absent.push(at_entry(format!("there is no file to read in {}", folder.display())));
                }
                (files, true)
            }
        };
        files_read += files.len();
        if files_read > MAX_ANCHORS {
            return Err(at_entry(format!("there are more files than the limit of {MAX_ANCHORS}")));
        }
        for file in files {
            match crate::refuse_stream(&file).and_then(|()| credentials::certificates(&file)) {
                Ok(certificates) => anchors.extend(certificates),
                Err(error) if is_in_folder || !file.exists() => absent.push(at_entry(error.to_string())),
                Err(error) => return Err(at_entry(error.to_string())),
            }
        }
    }
    Ok(anchors)
}

/// In order, and at most one more than the limit.
fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<PathBuf> = entries.filter(|path| path.is_file()).take(MAX_ANCHORS + 1).collect();
    files.sort();
    files
}
