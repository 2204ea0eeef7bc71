//! What an operator has ordered by command, on top of the policy: blocks, weights, and the two switches of the store.
//!
//! It outlasts a reload. It is kept in a file, so that it also outlasts a restart that adopts the store.

use std::{
    path::Path,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use ndn_xdp_core::policy::{
    AdmissionKind, BlockSection, FaceUri, Policy, WeightSection, check_blocks, check_weights,
    values::{Deadline, Positive},
};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SteeringCommand {
    Block {
        face: FaceUri,
        expires: Option<Duration>,
    },
    Unblock(FaceUri),
    /// No weight leaves the face to the policy again.
    Weigh {
        face: FaceUri,
        weight: Option<Positive<10_000>>,
        expires: Option<Duration>,
    },
    Switch {
        admit: Option<bool>,
        serve: Option<bool>,
    },
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Steering {
    version: u32,
    pub admit: bool,
    pub serve: bool,
    pub blocks: Vec<BlockSection>,
    pub weights: Vec<WeightSection>,
}

impl Default for Steering {
    fn default() -> Self {
        Self { version: VERSION, admit: true, serve: true, blocks: Vec::new(), weights: Vec::new() }
    }
}

pub fn stands(until: Option<Deadline>, date: SystemTime) -> bool {
    until.is_none_or(|until| date < until.0)
}

impl Steering {
    pub fn read(file: &Path) -> Result<Self> {
        let text = ndn_xdp_files::read(file, ByteSize::mib(4))?;
        let steering: Self = serde_json::from_str(&text).with_context(|| format!("{} is damaged", file.display()))?;
        ensure!(steering.version == VERSION, "{} has version {}, not {VERSION}", file.display(), steering.version);
        Ok(steering)
    }

    /// In one step, so that a kill leaves the old file or the new.
    pub fn write(&self, file: &Path) -> Result<()> {
        let draft = file.with_extension("draft");
        std::fs::write(&draft, serde_json::to_vec(self)?)
            .and_then(|()| std::fs::rename(&draft, file))
            .with_context(|| format!("cannot write {}", file.display()))
    }

    /// The steering once `command` is carried out.
    pub fn after(&self, command: SteeringCommand, policy: &Policy, date: SystemTime) -> Result<Self> {
        let mut next = self.clone();
        next.blocks.retain(|block| stands(block.until, date));
        next.weights.retain(|weight| stands(weight.until, date));
        let deadline = |expires: Option<Duration>| expires.map(|time| Deadline(date + time));
        match command {
            SteeringCommand::Block { face, expires } => {
                next.blocks.retain(|block| block.face.as_ref() != Some(&face));
                next.blocks.push(BlockSection { face: Some(face), until: deadline(expires) });
                check_blocks(&next.blocks).map_err(|cause| anyhow!("too many blocks: {cause}"))?;
            }
            SteeringCommand::Unblock(face) => next.unblock(&face, policy, date)?,
            SteeringCommand::Weigh { face, weight, expires } => {
                let kind = policy.admission.policy;
                let before = next.weights.len();
                next.weights.retain(|section| section.face.as_ref() != Some(&face));
                let Some(weight) = weight else {
                    ensure!(next.weights.len() < before, "no command has given {face} a weight");
                    return Ok(next);
                };
                ensure!(kind == AdmissionKind::Auto, "the policy `{kind}` has no shares to weigh; only `auto` does");
                next.weights.push(WeightSection { face: Some(face), weight, until: deadline(expires) });
                check_weights(&next.weights).map_err(|cause| anyhow!(cause))?;
            }
            SteeringCommand::Switch { admit, serve } => {
                next.admit = admit.unwrap_or(next.admit);
                next.serve = serve.unwrap_or(next.serve);
            }
        }
        Ok(next)
    }

    /// Fails unless that leaves the face with no block.
    fn unblock(&mut self, face: &FaceUri, policy: &Policy, date: SystemTime) -> Result<()> {
        let standing = policy.faces.blocks.iter().filter(|block| stands(block.until, date));
        if let Some(listed) = standing.filter_map(|block| block.face.as_ref()).find(|it| it.covers(face, "")) {
            bail!("the policy blocks {listed}; remove it from [[faces.blocks]], and load the policy");
        }
        let before = self.blocks.len();
        self.blocks.retain(|block| block.face.as_ref().is_some_and(|blocked| !face.covers(blocked, "")));
        if let Some(wider) = self.blocks.iter().filter_map(|block| block.face.as_ref()).find(|it| it.covers(face, "")) {
            bail!("{face} is blocked as part of {wider}; unblock that");
        }
        let hint = "`ndn-xdp face list` shows the blocks, also those of whole interfaces";
        ensure!(self.blocks.len() < before, "{face} has no block of its own; {hint}");
        Ok(())
    }

    /// The policy's and ours, as far as they stand.
    pub fn all_blocks<'a>(&'a self, policy: &'a Policy, date: SystemTime) -> impl Iterator<Item = &'a BlockSection> {
        policy.faces.blocks.iter().chain(&self.blocks).filter(move |block| stands(block.until, date))
    }

    /// The same, with ours last.
    pub fn all_weights<'a>(&'a self, policy: &'a Policy, date: SystemTime) -> impl Iterator<Item = &'a WeightSection> {
        policy.admission.weights.iter().chain(&self.weights).filter(move |weight| stands(weight.until, date))
    }

    /// When the next block or weight ends.
    pub fn next_deadline(&self, policy: &Policy, date: SystemTime) -> Option<SystemTime> {
        let of_weights = self.all_weights(policy, date).map(|weight| weight.until);
        self.all_blocks(policy, date).map(|block| block.until).chain(of_weights).flatten().min().map(|until| until.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    fn block(uri: &str, seconds: Option<u64>) -> SteeringCommand {
        SteeringCommand::Block { face: uri.parse().unwrap(), expires: seconds.map(Duration::from_secs) }
    }

    #[test]
    fn a_block_ends_at_its_deadline_and_a_later_command_replaces_it() {
        let policy = Policy::default();
        let steering = Steering::default().after(block("udp4://192.0.2.1", Some(60)), &policy, at(100)).unwrap();
        assert_eq!([159, 160].map(|date| steering.all_blocks(&policy, at(date)).count()), [1, 0]);
        assert_eq!([159, 160].map(|date| steering.next_deadline(&policy, at(date))), [Some(at(160)), None]);

        let steering = steering.after(block("udp4://192.0.2.1", None), &policy, at(110)).unwrap();
        assert_eq!([110, 9999].map(|date| steering.all_blocks(&policy, at(date)).count()), [1, 1]);
    }

    #[test]
    fn a_face_is_not_called_unblocked_while_a_wider_block_stands() {
        let policy = Policy::default();
        let steering = Steering::default().after(block("udp4://192.0.2.1", Some(60)), &policy, at(0)).unwrap();
        let steering = steering.after(block("udp4://192.0.2.1:7000", None), &policy, at(0)).unwrap();
        let unblock = |date| {
            steering.after(SteeringCommand::Unblock("udp4://192.0.2.1:7000".parse().unwrap()), &policy, at(date))
        };
        assert!(unblock(59).err().unwrap().to_string().contains("is blocked as part of"));
        assert!(unblock(60).unwrap().blocks.is_empty());
    }
}
