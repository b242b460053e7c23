//! Holds the imports between the folders to the order that docs/architecture.md gives.

use std::path::Path;

const LAYERS: [&str; 21] = [
    "registry",
    "personal",
    "normalize",
    "schema",
    "aggregate",
    "db",
    "runtime",
    "vault",
    "streams",
    "commands",
    "timers",
    "erase",
    "setup",
    "import",
    "subscribe",
    "broker",
    "admin",
    "store",
    "web",
    "cli",
    "testing",
];

fn sources(folder: &Path) -> Vec<(String, String)> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: std::path::PathBuf| match path.is_dir() {
        true => sources(&path),
        false => vec![(path.display().to_string(), std::fs::read_to_string(&path).unwrap())],
    };
    entries.flat_map(read).collect()
}

#[test]
fn a_folder_imports_only_from_those_before_it() {
    let mut wrong = Vec::new();
    for (index, layer) in LAYERS.iter().enumerate() {
        for (path, text) in sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer)) {
            let code =
                Vec::from_iter(text.lines().filter(|line| !line.trim_start().starts_with("//"))).concat();
            let later =
                LAYERS[index + 1..].iter().filter(|later| code.contains(&format!("crate::{later}::")));
            wrong.extend(later.map(|later| format!("{path} imports {later}")));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
