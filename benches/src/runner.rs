//! Runs cases in child processes, in turns, and keeps the median of each figure.

use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::Outcome;
use crate::case::{Case, Figures, quantile};

/// The cases that have been measured.
pub struct Results {
    runs: usize,
    medians: Vec<(Case, Figures)>,
}

impl Results {
    pub fn new(runs: usize) -> Self {
        Self { runs, medians: Vec::new() }
    }

    /// [`measure`](Self::measure) with more runs, for differences that are smaller than the noise.
    pub fn measure_closely(&mut self, cases: impl IntoIterator<Item = Case>) -> Outcome<()> {
        self.measure_times(11, cases)
    }

    pub fn measure_times(&mut self, runs: usize, cases: impl IntoIterator<Item = Case>) -> Outcome<()> {
        let usual = std::mem::replace(&mut self.runs, runs);
        let outcome = self.measure(cases);
        self.runs = usual;
        outcome
    }

    /// Measures the cases. Each has one run before any has its next, so that all meet the same conditions.
    pub fn measure(&mut self, cases: impl IntoIterator<Item = Case>) -> Outcome<()> {
        let mut samples: Vec<(Case, Vec<[f64; 6]>)> =
            cases.into_iter().map(|case| (case, Vec::new())).collect();
        for _ in 0..self.runs {
            for (case, runs) in &mut samples {
                runs.push(run(*case).map_err(|error| {
                    format!(
                        "{}, {}, {}: {error}",
                        case.subject.label(),
                        case.shape.label(),
                        case.load.label()
                    )
                })?);
            }
        }
        for (case, runs) in samples {
            let median =
                |figure: usize| quantile(&mut runs.iter().map(|run| run[figure]).collect::<Vec<_>>(), 0.5);
            self.medians.push((case, Figures::from_array(std::array::from_fn(median))));
        }
        Ok(())
    }

    /// The latest figures of a case that has been measured.
    pub fn of(&self, case: Case) -> Figures {
        self.medians.iter().rfind(|(other, _)| *other == case).expect("the case was measured").1
    }
}

fn run(case: Case) -> Outcome<[f64; 6]> {
    let folder = tempfile::tempdir()?;
    let mut child = Command::new(std::env::current_exe()?);
    let output = child
        .arg("case")
        .args(case.to_arguments())
        .current_dir(&folder)
        .env_clear()
        .stderr(Stdio::inherit())
        .output()?;
    let figures: Vec<f64> =
        String::from_utf8(output.stdout)?.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
    match count_lines(folder.path())? {
        lines if lines == case.lines() => Ok(figures.try_into().map_err(|_| "it reported no figures")?),
        lines => Err(format!("it wrote {lines} lines, not {}", case.lines()).into()),
    }
}

fn count_lines(folder: &Path) -> Outcome<u64> {
    let (mut lines, mut buffer) = (0, vec![0; 1 << 20]);
    for path in fs::read_dir(folder)?
        .flatten()
        .map(|entry| entry.path())
        .filter(|path| path.extension() == Some("log".as_ref()))
    {
        let mut file = File::open(path)?;
        while let read @ 1.. = file.read(&mut buffer)? {
            lines += memchr::memchr_iter(b'\n', &buffer[..read]).count() as u64;
        }
    }
    Ok(lines)
}
