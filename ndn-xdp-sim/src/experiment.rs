//! Running a scenario: a row for each setting of its sweep, each attack and each policy.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::ProgressBar;
use ndn_xdp_common::hash::{Secret, scramble};
use ndn_xdp_core::{
    controller::message::MAX_CONTENTS,
    defence::pollution::detector::Model,
    policy::values::{Amount, Positive, Seconds},
    text::FileError,
    topology::Topology,
};
use ndn_xdp_files as files;
use serde::Serialize;
use serde_json::{Map, Value};

use crate::{
    groups,
    isp::Isp,
    network::{Network, Sighting},
    placement::Placement,
    playlist::Playlist,
    runs::Runs,
    scenario::{Attack, Defence, Extra, Scenario},
    score::{Figures, Score},
    setup::Setup,
    workload::Workload,
};

const GRID: [&str; 2] = ["alpha=0.9,1.5,2.5", "attackers=0.25,0.9"];
const MAX_ROWS: usize = 10_000;
/// In one run, which is hours of work.
const MAX_REQUESTS: f64 = 1e10;
/// Requests that may be on their way at once, roughly.
const MAX_IN_FLIGHT: f64 = 1e7;

#[derive(Serialize)]
pub struct Row {
    pub policy: String,
    pub attack: String,
    /// The value of each swept key.
    #[serde(flatten)]
    pub settings: Map<String, Value>,
    pub best_static: f64,
    /// From its start to its end, in seconds.
    pub attack_span: Option<[f64; 2]>,
    #[serde(flatten)]
    pub figures: Figures,
}

/// A scenario at one setting of its sweep.
pub struct Stage {
    pub scenario: Scenario,
    settings: Map<String, Value>,
    topology: Arc<Topology>,
    placement: Placement,
    playlist: Option<Arc<Playlist>>,
    model: Result<Option<Model>, FileError>,
}

pub struct Experiment {
    pub stages: Vec<Stage>,
    /// What the user should know of how the scenario was understood.
    pub notes: Vec<String>,
}

impl Experiment {
    /// With a `topology` of the user's, routers that the scenario names and it lacks are no error.
    pub fn new(mut scenario: Scenario, topology: Option<&str>, assignments: &[String]) -> Result<Self> {
        let mut notes = Vec::new();
        if let Some(source) = topology {
            scenario.topology = source.into();
            if Placement::new(&scenario, &files::load_topology(source)?, None).is_err() {
                notes.push(
                    "this topology lacks routers that the scenario names, so users are placed by the defaults".into(),
                );
                scenario.sweep.retain(|key, _| !key.ends_with("_routers"));
                let Scenario { producer_routers, consumer_routers, attacker_routers, plain_routers, .. } =
                    &mut scenario;
                [producer_routers, consumer_routers, attacker_routers, plain_routers].into_iter().for_each(Vec::clear);
                scenario.attack_producer = None;
            }
        }
        for assignment in assignments {
            scenario.assign(assignment).map_err(|cause| anyhow!("--set {assignment}: {cause}"))?;
        }
        if scenario.grid {
            ensure!(scenario.isp.is_some(), "`grid` is the CoMon++ paper's, and needs [isp]");
            for assignment in GRID {
                scenario.assign(assignment).map_err(|cause| anyhow!(cause))?;
            }
        }
        let per_stage = scenario.policies.len() * scenario.attacks.len();
        let rows = scenario.sweep.values().fold(per_stage, |rows, values| rows.saturating_mul(values.len()));
        ensure!(
            (1..=MAX_ROWS).contains(&rows),
            "`policies`, `attacks` and `sweep` make {rows} rows; from 1 to {MAX_ROWS} are allowed"
        );

        let sweep = std::mem::take(&mut scenario.sweep);
        let mut variants = vec![(scenario, Map::new())];
        for (key, values) in sweep {
            for (scenario, settings) in std::mem::take(&mut variants) {
                for value in &values {
                    let scenario = scenario.with(&key, value.clone()).map_err(|cause| anyhow!("sweep.{cause}"))?;
                    variants
                        .push((scenario, settings.clone().into_iter().chain([(key.clone(), value.clone())]).collect()));
                }
            }
        }
        let mut stages: Vec<Stage> = Vec::new();
        for (scenario, settings) in variants {
            stages.push(Stage::new(scenario, settings, stages.last())?);
        }
        Ok(Self { stages, notes })
    }

    /// The rows are the same however many threads share them.
    pub fn run(&self, progress: &ProgressBar) -> Vec<Row> {
        let mut jobs = Vec::new();
        for stage in &self.stages {
            for &attack in &stage.scenario.attacks {
                jobs.extend(stage.scenario.policies.iter().map(|defence| (stage, attack, defence)));
            }
        }
        progress.set_length(jobs.len() as u64);
        let taken = AtomicUsize::new(0);
        let work = || {
            let indexes =
                std::iter::repeat_with(|| taken.fetch_add(1, Relaxed)).take_while(|&index| index < jobs.len());
            let rows = indexes.map(|index| (index, jobs[index].0.row(jobs[index].1, jobs[index].2)));
            rows.inspect(|_| progress.inc(1)).collect::<Vec<_>>()
        };
        let mut rows: Vec<(usize, Row)> = thread::scope(|scope| {
            let workers: Vec<_> =
                (0..thread::available_parallelism().map_or(1, usize::from)).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        progress.finish_and_clear();
        rows.sort_unstable_by_key(|row| row.0);
        rows.into_iter().map(|row| row.1).collect()
    }
}

impl Stage {
    /// Shares the files that `earlier` has read.
    fn new(mut scenario: Scenario, settings: Map<String, Value>, earlier: Option<&Self>) -> Result<Self> {
        let topology = match earlier.filter(|earlier| earlier.scenario.topology == scenario.topology) {
            Some(earlier) => earlier.topology.clone(),
            None if scenario.topology.is_empty() => bail!("this scenario needs a topology: pass --topology FILE"),
            None => Arc::new(files::load_topology(&scenario.topology)?),
        };
        let reads_alike =
            |earlier: &&Self| earlier.scenario.trace == scenario.trace && earlier.scenario.input == scenario.input;
        let has_uris = scenario.policy.admission.lists_names();
        let playlist = match (earlier.filter(reads_alike), &scenario.trace) {
            (Some(earlier), _) => earlier.playlist.clone(),
            (None, Some(path)) if path.as_os_str().is_empty() => {
                bail!("this scenario needs a trace: pass --set trace=FILE")
            }
            (None, Some(path)) => Some(Arc::new(Playlist::read(path, &scenario.input, has_uris)?)),
            (None, None) => None,
        };
        if let Some(playlist) = &playlist {
            if scenario.attacks.iter().all(|&attack| attack == Attack::None) {
                // There is no attack to wait for, so the whole trace counts, as in a replay.
                scenario.measure_from.get_or_insert(Seconds(Duration::ZERO));
            }
            let requests = playlist.honest_requests() as f64;
            if let Some(duration) = playlist.duration() {
                scenario.rate = Positive(requests / duration.as_secs_f64());
            }
            let at_rate = || Duration::try_from_secs_f64(requests / scenario.rate.0);
            scenario.duration = Seconds(playlist.duration().map_or_else(at_rate, Ok)?);
        }
        let placement = match &scenario.isp {
            Some(isp) => {
                let placement = Placement::at_random(&scenario, isp, &topology, 0);
                scenario.rate = Positive(isp.user_rate.0 * placement.consumers.len() as f64);
                scenario.attack_rate = Amount(isp.attacker_rate.0 * placement.attackers.len() as f64 / scenario.rate.0);
                scenario.policies = std::mem::take(&mut scenario.policies).into_iter().map(Defence::in_isp).collect();
                placement
            }
            None => Placement::new(&scenario, &topology, playlist.as_deref()).map_err(|cause| anyhow!(cause))?,
        };
        let has_controller =
            scenario.policies.iter().any(|defence| matches!(defence.extra, Some(Extra::Coordinated(_))));
        ensure!(!has_controller || scenario.isp.is_some(), "a controller needs [isp]; start from `sim comon`");
        ensure!(
            scenario.isp.is_none() || scenario.pit_capacity.is_none() && scenario.check_ms.is_none(),
            "[isp] has no `pit_capacity` and no `check_ms`"
        );
        ensure!(!has_controller || scenario.capacity() <= MAX_CONTENTS, "a monitor holds at most {MAX_CONTENTS} names");
        let from = scenario.measure_from();
        let duration = scenario.duration;
        let key = if scenario.measure_from.is_some() { "measure_from" } else { "attack_start" };
        ensure!(from.0 < duration.0, "{key} ({from}) must be less than duration ({duration}), or nothing is measured");
        let measured = match &playlist {
            Some(playlist) => playlist.honest_requests() as f64 * (duration.0 - from.0).div_duration_f64(duration.0),
            None => scenario.rate.0 * (duration.0 - from.0).as_secs_f64(),
        };
        ensure!(measured >= 10.0, "fewer than 10 honest requests would be measured; raise `rate` or `duration`");
        groups::check(&scenario.groups).map_err(|cause| anyhow!("groups: {cause}"))?;
        ensure!(scenario.groups.is_empty() || scenario.isp.is_none(), "[isp] has no `groups`");
        ensure!(
            scenario.attack_stop.is_none_or(|stop| stop.0 > scenario.attack_start.0),
            "attack_stop must come after attack_start ({})",
            scenario.attack_start
        );
        let of_groups: f64 = scenario.groups.iter().map(|group| group.rate.0).sum();
        let rate = scenario.rate.0 * (1.0 + scenario.attack_rate.0) + of_groups;
        ensure!(
            rate * duration.0.as_secs_f64() <= MAX_REQUESTS,
            "a run may have at most {MAX_REQUESTS} requests; lower `rate` or `duration`"
        );
        ensure!(
            rate * (scenario.link_delay_ms.0 / 1e3).min(duration.0.as_secs_f64()) <= MAX_IN_FLIGHT,
            "too many requests would be on one link; lower `rate` or `link_delay_ms`"
        );
        let floods = scenario.attacks.iter().chain(&scenario.attack_with).any(|attack| attack.is_flood());
        ensure!(!floods || scenario.pit_capacity.is_some(), "a flood needs `pit_capacity`, or it fills nothing");
        let verifies = scenario.policies.iter().any(|defence| matches!(defence.extra, Some(Extra::Verification(_))));
        ensure!(!verifies || scenario.check_ms.is_some(), "verification needs `check_ms`, the time that a check takes");
        ensure!(
            scenario.forged.0 == 0.0 || scenario.check_ms.is_some(),
            "`forged` needs `check_ms`, the time that a check takes"
        );
        scenario.policy.check().map_err(|(key, cause)| anyhow!("policy.{key}: {cause}"))?;
        // A router's policy may name a model that is not on this machine. Without a discount it only raises alarms.
        let model = match files::model_of(&scenario.policy) {
            Err(error) if scenario.policy.admission.detector_discount.is_some() => return Err(error.into()),
            model => model,
        };
        Ok(Self { scenario, settings, topology, placement, playlist, model })
    }

    pub fn setup(&self) -> Setup {
        let scenario = &self.scenario;
        let topology = &*self.topology;
        let mut setup = Setup::new(scenario, topology, &self.placement);
        if scenario.attacks.iter().all(|&attack| attack == Attack::None) {
            setup.attackers.count = 0;
            setup.attackers.routers.clear();
        }
        if topology.traits.iter().any(|traits| traits.capacity.is_some()) {
            setup.notes.push(match scenario.isp {
                Some(_) => "[isp] gives every router a store of `capacity`, whatever the topology says".into(),
                None => "a switch has no store, and a node's `cache` is its capacity, in packets of 1 KiB".into(),
            });
        }
        if let Err(error) = &self.model {
            setup.notes.push(format!("the policy's detector does not run: {error}"));
        }
        if let Some(playlist) = &self.playlist {
            setup.trace = Some(playlist.recording.summary.clone());
            setup.notes.push(match playlist.duration() {
                Some(_) => "the trace gives the times, so `rate` and `duration` are not used".into(),
                None => format!("the trace has no times, so its requests come at random, {} a second", scenario.rate.0),
            });
            if !playlist.has_faces() {
                setup.notes.push("the trace has no faces, so each request is from a random consumer".into());
            }
            if playlist.recording.summary.attack_requests > 0 {
                setup.notes.push("the trace's own attack is played in every row, and left out of the figures".into());
            }
        }
        setup
    }

    pub fn empty_score(&self) -> Score {
        Score::new(&self.scenario, &self.topology)
    }

    fn workload(&self, attack: Attack, run: usize) -> (Workload<'_>, Secret) {
        let secret = Secret([self.scenario.seed.0, run].map(|number| scramble(number as u64 + 1)));
        (Workload::new(&self.scenario, &self.placement, self.playlist.as_deref(), attack, secret), secret)
    }

    pub fn simulate(
        &self,
        attack: Attack,
        defence: &Defence,
        run: usize,
        score: &mut Score,
        watch: &mut dyn FnMut(Sighting),
    ) {
        if let Some(isp) = &self.scenario.isp {
            let secret = self.workload(attack, run).1;
            let placement = Placement::at_random(&self.scenario, isp, &self.topology, secret.words([4]));
            let workload = Workload::new(&self.scenario, &placement, self.playlist.as_deref(), attack, secret);
            return Isp::new((&self.scenario, isp, &self.topology, &placement), defence, secret, score).run(workload);
        }
        let (workload, secret) = self.workload(attack, run);
        let policy = self.scenario.policy_for(defence);
        Network::new(
            (&self.scenario, &self.topology, &self.placement),
            (&policy, self.model.as_ref().ok().and_then(Option::as_ref)),
            secret,
            score,
            watch,
        )
        .run(workload);
    }

    fn row(&self, attack: Attack, defence: &Defence) -> Row {
        let mut pooled = self.empty_score();
        let mut runs = Runs::default();
        for run in 0..self.scenario.runs.0 {
            let mut score = self.empty_score();
            self.simulate(attack, defence, run, &mut score, &mut |_| {});
            pooled.merge(&score);
            if self.scenario.runs.0 > 1 {
                runs.add(score.figures(&self.topology));
            }
        }
        let mut figures = pooled.figures(&self.topology);
        if self.scenario.runs.0 > 1 {
            runs.annotate(&mut figures);
        }
        let is_attacked = attack != Attack::None && self.scenario.attack_rate.0 > 0.0;
        let own_span = [self.scenario.attack_start.0, self.scenario.attack_end()].map(|time| time.as_secs_f64());
        Row {
            policy: defence.to_string(),
            attack: attack.to_string(),
            settings: self.settings.clone(),
            best_static: self.workload(attack, 0).0.best_static(),
            attack_span: if is_attacked {
                Some(own_span)
            } else {
                self.playlist.as_ref().and_then(|it| it.attack_span())
            },
            figures,
        }
    }
}
