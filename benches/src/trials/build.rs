//! How long a crate that only declares events takes to compile from nothing, in the dev profile.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Result, ensure};
use workload::{Figures, figures};

const EVENTS: u32 = 200;

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

pub fn events() -> Result<Figures> {
    let dependency = format!("eventstore.path = {:?}", repository().join("eventstore"));
    build(&dependency, |index| format!("#[eventstore::event(stream = \"order\", name = \"e{index}\")]"))
}

pub fn bare() -> Result<Figures> {
    let dependencies = "serde = { version = '1', features = ['derive'] }\nschemars = '1'";
    build(dependencies, |_| {
        "#[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]".to_owned()
    })
}

fn build(dependencies: &str, attribute: impl Fn(u32) -> String) -> Result<Figures> {
    let folder = tempfile::tempdir()?;
    let manifest = format!(
        "[package]\nname = 'events'\nedition = '2024'\n[lib]\npath = 'lib.rs'\n[dependencies]\n{dependencies}\n"
    );
    let declaration = |index: u32| {
        format!(
            "{}\npub struct E{index} {{ pub id: String, pub cents: i64, pub note: Option<String>, pub tags: Vec<String> }}\n",
            attribute(index)
        )
    };
    std::fs::write(folder.path().join("Cargo.toml"), manifest)?;
    std::fs::write(folder.path().join("lib.rs"), (0..EVENTS).map(declaration).collect::<String>())?;
    std::fs::copy(repository().join("Cargo.lock"), folder.path().join("Cargo.lock"))?;
    let seconds = |arguments: &[&str]| {
        let (mut cargo, started) = (Command::new("cargo"), Instant::now());
        cargo.args(arguments).arg("--quiet").current_dir(folder.path()).env_remove("CARGO_TARGET_DIR");
        ensure!(cargo.status()?.success(), "cargo {arguments:?} failed");
        Ok(started.elapsed().as_secs_f64())
    };
    seconds(&["fetch"])?;
    let all = seconds(&["build"])?;
    seconds(&["clean", "--package", "events"])?;
    Ok(figures([("s", all), ("s for the crate itself", seconds(&["build"])?)]))
}
