//! What a run of the tests left out, and why. It is printed last.

use std::{
    collections::BTreeMap,
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::Result;

use crate::shell::target_dir;

pub struct Skipped {
    /// The tests add a line for each: the cause, a tab and the test's name.
    file: PathBuf,
    steps: Vec<String>,
}

impl Skipped {
    pub fn begin() -> Result<Self> {
        fs::create_dir_all(target_dir())?;
        let file = target_dir().join("skipped-tests");
        fs::write(&file, "")?;
        Ok(Self { file, steps: Vec::new() })
    }

    pub fn file(&self) -> &Path {
        &self.file
    }

    /// Lets the run go on without a step that has failed.
    pub fn unless_ci<T>(&mut self, step: &str, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if env::var_os("CI").is_none() => {
                self.steps.push(format!("{step}: {error:#}"));
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub fn print(&self) -> Result<()> {
        let (lines, mut tests) = (fs::read_to_string(&self.file)?, BTreeMap::<&str, Vec<&str>>::new());
        for (why, test) in lines.lines().filter_map(|line| line.split_once('\t')) {
            tests.entry(why).or_default().push(test);
        }
        for step in &self.steps {
            eprintln!("skipped {step}");
        }
        for (why, names) in &mut tests {
            names.sort_unstable();
            eprintln!("skipped all or part of {} tests, because {why}: {}", names.len(), names.join(", "));
        }
        if self.steps.is_empty() && tests.is_empty() {
            eprintln!("nothing was skipped");
        }
        Ok(())
    }
}
