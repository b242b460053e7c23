//! The test command, in a folder that has no git history.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

#[test]
fn without_the_history_the_test_command_passes_and_says_what_it_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let scripts = folder.path().join("scripts");
    std::fs::create_dir(&scripts).unwrap();
    for name in ["test", "format-1"] {
        std::fs::copy(format!("{}/../scripts/{name}", env!("CARGO_MANIFEST_DIR")), scripts.join(name))
            .unwrap();
    }
    // These print what they are asked, so that the tests do not run within themselves.
    for name in ["server", "with-servers"] {
        std::fs::write(scripts.join(name), "#!/bin/sh\necho \"$@\"\n").unwrap();
        std::fs::set_permissions(scripts.join(name), PermissionsExt::from_mode(0o755)).unwrap();
    }
    let run = |leave_nothing_out: &str| {
        let mut command = Command::new("bash");
        command.arg(scripts.join("test")).env("GIT_DIR", folder.path().join(".git"));
        let output = command.env("LEAVE_NOTHING_OUT", leave_nothing_out).output().unwrap();
        (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };

    let (passes, said) = run("");
    assert!(passes && said.contains("--skip needs_history::") && said.contains("LEFT OUT"), "{said}");
    let (passes, said) = run("1");
    assert!(!passes && !said.contains("cargo test"), "{said}");
}
