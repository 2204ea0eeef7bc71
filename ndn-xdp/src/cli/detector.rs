use std::{
    io::Write,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, ensure};
use ndn_xdp_core::{
    defence::pollution::{
        detector,
        detector::{Confusion, Example, Model},
    },
    policy::values::Period,
    text::printable,
};
use ndn_xdp_files as files;
use ndn_xdp_sim::{
    examples,
    experiment::Experiment,
    scenario::Scenario,
    setup::Setup,
    trace::{Reading, Source, Summary},
};
use serde::Serialize;

use super::{
    choices::Choices,
    input,
    output::{Output, percent, progress, table},
    sim,
    sim::Changes,
};

const USUAL_PERIOD: Period = Period::seconds(2);

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  ndn-xdp detector train --scenario shield-xc --out model.json")]
pub enum Command {
    /// Fit a model, save it, and score it on runs that it did not train on
    Train {
        /// Where to save the model
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// How long each face is counted for one verdict
        #[arg(long, value_name = "TIME", default_value_t = USUAL_PERIOD)]
        period: Period,
        #[command(flatten)]
        data: Data,
    },
    /// Score a saved model
    Test {
        model: PathBuf,
        #[command(flatten)]
        data: Data,
    },
}

#[derive(clap::Args)]
pub struct Data {
    /// Traces with `face` and `attack` columns. Training holds back the last of several, or the last third of one
    #[arg(required_unless_present = "scenario", conflicts_with_all = ["scenario", "topology", "set"])]
    traces: Vec<PathBuf>,
    #[command(flatten)]
    choices: Choices,
    /// A shipped scenario or a file, in place of traces. Scoring uses other seeds than training
    #[arg(long, conflicts_with_all = ["capacity", "admission", "replacement", "policy"])]
    scenario: Option<String>,
    #[command(flatten)]
    changes: Changes,
    #[command(flatten)]
    reading: input::Flags,
}

/// The examples of each run, and where they are from.
#[derive(Default)]
struct Runs {
    examples: Vec<Vec<Example>>,
    traces: Vec<Summary>,
    inputs: Vec<Setup>,
}

impl Runs {
    fn of_experiment(experiment: &Experiment, period: Duration, rounds: &[usize]) -> Self {
        let examples = rounds.iter().map(|&round| examples::of_experiment(experiment, round, period)).collect();
        Self { examples, traces: Vec::new(), inputs: sim::setups(experiment) }
    }

    fn train(mut self, period: Period) -> Result<(Model, Report)> {
        let mut held_back = self.examples.pop().unwrap_or_default();
        let seen = match &self.examples[..] {
            [] => held_back.drain(..held_back.len() * 2 / 3).collect(),
            earlier => earlier.concat(),
        };
        let model = detector::train(&seen, period).map_err(|cause| anyhow!(cause))?;
        let report = Self { examples: vec![held_back], ..self }.score(&model)?;
        Ok((model, Report { trained_on: Some(seen.len()), ..report }))
    }

    fn score(self, model: &Model) -> Result<Report> {
        let examples = self.examples.concat();
        let period = model.period;
        ensure!(!examples.is_empty(), "there is nothing to score it on: the run is shorter than a period of {period}");
        let confusion = Confusion::of(model, &examples);
        Ok(Report {
            traces: self.traces,
            inputs: self.inputs,
            trained_on: None,
            tested_on: examples.len(),
            accuracy: confusion.accuracy(),
            confusion_matrix: confusion,
        })
    }
}

impl Data {
    /// Of a scenario, the runs of the given rounds.
    fn runs(&self, period: Duration, rounds: &[usize]) -> Result<Runs> {
        let reading = self.reading.reading();
        if let Some(source) = &self.scenario {
            ensure!(reading == Reading::default(), "a scenario says how to read its trace under [input]");
            let experiment = self.changes.experiment(source, Scenario::load(source)?)?;
            return Ok(Runs::of_experiment(&experiment, period, rounds));
        }
        let settings = self.choices.settings()?;
        ensure!(settings.len() == 1, "a model is for one policy and capacity, so give one of each");
        ensure!(settings[0].share.is_none(), "a model is for one capacity, so give it in packets");
        let mut runs = Runs::default();
        for path in &self.traces {
            let source = Source { path, reading: &reading, has_uris: false, progress: progress("{bytes}") };
            let (examples, mut summary) = examples::of_trace(&source, &settings[0].policy, period)?;
            if summary.attack_requests == 0 {
                summary.notes.push("no request is marked as an attack, so every face is taken to be honest".into());
            }
            runs.examples.push(examples);
            runs.traces.push(summary);
        }
        Ok(runs)
    }
}

#[derive(Serialize)]
pub struct Report {
    traces: Vec<Summary>,
    inputs: Vec<Setup>,
    trained_on: Option<usize>,
    tested_on: usize,
    accuracy: f64,
    confusion_matrix: Confusion,
}

impl Report {
    pub fn as_text(&self) -> String {
        let Self { traces, inputs, trained_on, tested_on, accuracy, confusion_matrix: matrix } = self;
        let account = traces.iter().map(input::describe_trace).collect::<String>() + &sim::describe_setups(inputs);
        let row = |truth: &str, attack: usize, honest: usize| [truth.into(), attack.to_string(), honest.to_string()];
        let rows = [
            row("attack", matrix.true_positives, matrix.false_negatives),
            row("honest", matrix.false_positives, matrix.true_negatives),
        ];
        let trained = trained_on.map(|count| format!(", after training on {count} others")).unwrap_or_default();
        let matrix = table(["TRUTH", ">CALLED ATTACK", ">CALLED HONEST"], rows);
        format!("{account}\naccuracy {} on {tested_on} examples{trained}\n\n{matrix}", percent(*accuracy))
    }
}

/// What `train` reports with its usual period. The model is not kept.
pub fn train_on(experiment: &Experiment) -> Result<Report> {
    Ok(Runs::of_experiment(experiment, USUAL_PERIOD.0, &[0, 1]).train(USUAL_PERIOD)?.1)
}

pub fn run(command: Command, output: Output) -> Result<()> {
    let report = match command {
        Command::Test { model, data } => {
            let model = files::read_model(&model)?;
            data.runs(model.period.0, &[1])?.score(&model)?
        }
        Command::Train { data, out, period } => {
            let (model, report) = data.runs(period.0, &[0, 1])?.train(period)?;
            save(&model, &out).with_context(|| format!("cannot write {}", printable(&out.to_string_lossy())))?;
            report
        }
    };
    output.print(&report, Report::as_text)
}

/// A failure leaves any earlier model whole.
fn save(model: &Model, path: &Path) -> Result<()> {
    let text = serde_json::to_string_pretty(model)? + "\n";
    if path.exists() && !path.is_file() {
        return Ok(std::fs::write(path, text)?);
    }
    let mode = std::os::unix::fs::PermissionsExt::from_mode(0o644);
    let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(files::beside(path, Path::new("")))?;
    file.write_all(text.as_bytes())?;
    Ok(file.persist(path).map(drop)?)
}
