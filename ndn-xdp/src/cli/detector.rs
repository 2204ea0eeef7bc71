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
use ndn_xdp_sim::{examples, scenario::Scenario, trace::Source};
use serde::Serialize;

use super::{
    output::{Output, percent, progress, table},
    replay::Choices,
    sim::Changes,
};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  ndn-xdp detector train --scenario shield-xc --out model.json")]
pub enum Command {
    /// Fit a model, save it, and score it on runs that it did not train on
    Train {
        #[command(flatten)]
        data: Data,
        /// Where to save the model
        #[arg(long, value_name = "FILE")]
        out: PathBuf,
        /// How long each face is counted for one verdict
        #[arg(long, value_name = "TIME", default_value = "2s")]
        period: Period,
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
}

impl Data {
    /// The examples of each run. Of a scenario, those of the given rounds.
    fn runs(&self, period: Duration, rounds: &[usize]) -> Result<Vec<Vec<Example>>> {
        if let Some(source) = &self.scenario {
            let experiment = self.changes.experiment(source, Scenario::load(source)?)?;
            return Ok(rounds.iter().map(|&round| examples::of_experiment(&experiment, round, period)).collect());
        }
        let policies = self.choices.policies()?;
        ensure!(policies.len() == 1, "a model is for one policy and capacity, so give one of each");
        let run = |path: &PathBuf| {
            let source = Source { path, is_keys: false, has_uris: false, progress: progress("{bytes}") };
            Ok(examples::of_trace(source, &policies[0], period)?)
        };
        self.traces.iter().map(run).collect()
    }
}

#[derive(Serialize)]
struct Report {
    trained_on: Option<usize>,
    tested_on: usize,
    accuracy: f64,
    confusion_matrix: Confusion,
}

pub fn run(command: Command, output: Output) -> Result<()> {
    let (model, trained_on, examples) = match command {
        Command::Test { model, data } => {
            let model = files::read_model(&model)?;
            let examples = data.runs(model.period.0, &[1])?.concat();
            (model, None, examples)
        }
        Command::Train { data, out, period } => {
            let mut runs = data.runs(period.0, &[0, 1])?;
            let mut held_back = runs.pop().unwrap_or_default();
            let seen =
                if runs.is_empty() { held_back.drain(..held_back.len() * 2 / 3).collect() } else { runs.concat() };
            let model = detector::train(&seen, period).map_err(|cause| anyhow!(cause))?;
            save(&model, &out).with_context(|| format!("cannot write {}", printable(&out.to_string_lossy())))?;
            (model, Some(seen.len()), held_back)
        }
    };
    ensure!(
        !examples.is_empty(),
        "there is nothing to score it on: the run is shorter than a period of {}",
        model.period
    );
    let confusion = Confusion::of(&model, &examples);
    let report =
        Report { trained_on, tested_on: examples.len(), accuracy: confusion.accuracy(), confusion_matrix: confusion };
    output.print(&report, |Report { trained_on, tested_on, accuracy, confusion_matrix: matrix }| {
        let row = |truth: &str, attack: usize, honest: usize| [truth.into(), attack.to_string(), honest.to_string()];
        let rows = [
            row("attack", matrix.true_positives, matrix.false_negatives),
            row("honest", matrix.false_positives, matrix.true_negatives),
        ];
        let trained = trained_on.map(|count| format!(", after training on {count} others")).unwrap_or_default();
        let matrix = table(["TRUTH", ">CALLED ATTACK", ">CALLED HONEST"], rows);
        format!("accuracy {} on {tested_on} examples{trained}\n\n{matrix}", percent(*accuracy))
    })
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
