//! How long a crate that only declares events takes to compile, in the dev profile.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use workload::{Figures, figures};

pub fn events(count: u32) -> Result<Figures> {
    let (folder, repository) = (tempfile::tempdir()?, Path::new(env!("CARGO_MANIFEST_DIR")).join(".."));
    let manifest = format!(
        "[package]\nname = 'events'\nedition = '2024'\n[lib]\npath = 'lib.rs'\n[dependencies]\neventstore.path = {:?}\n",
        repository.join("eventstore")
    );
    let event = |index: u32| {
        format!(
            "#[eventstore::event(stream = \"order\", name = \"e{index}\")]\n\
             pub struct E{index} {{ pub id: String, pub cents: i64, pub note: Option<String>, pub tags: Vec<String> }}\n"
        )
    };
    std::fs::write(folder.path().join("Cargo.toml"), manifest)?;
    std::fs::write(folder.path().join("lib.rs"), (0..count).map(event).collect::<String>())?;
    std::fs::copy(repository.join("Cargo.lock"), folder.path().join("Cargo.lock"))?;
    let seconds = |arguments: &[&str]| {
        let (mut cargo, started) = (Command::new("cargo"), Instant::now());
        cargo.args(arguments).arg("--quiet").current_dir(folder.path()).env_remove("CARGO_TARGET_DIR");
        ensure!(cargo.status()?.success(), "cargo {arguments:?} failed");
        Ok(started.elapsed().as_secs_f64())
    };
    seconds(&["fetch"])?;
    let dependencies = seconds(&["build", "--package", "eventstore"])?;
    let own = seconds(&["build"])?;
    Ok(figures([("s", dependencies + own), ("s for the crate itself", own)]))
}
