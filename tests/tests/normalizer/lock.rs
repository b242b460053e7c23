use std::path::Path;
use std::process::{Command, Output};

use eventstore::{SchemaLock, Value, json};
use eventstore_tests::assert_error;

use crate::guard::LOCKED;

fn lock_file(edit: impl FnOnce(&mut Value)) -> tempfile::NamedTempFile {
    let (mut lock, file) = (LOCKED.clone(), tempfile::NamedTempFile::new().unwrap());
    edit(&mut lock);
    std::fs::write(&file, format!("{lock:#}")).unwrap();
    file
}

fn read(path: impl AsRef<Path>) -> Value {
    std::fs::read_to_string(path).unwrap().parse().unwrap()
}

/// This is the one-line test that users write. The test below runs it with other files and variables.
#[test]
fn the_one_line_test() {
    let unchanged = lock_file(|_| ());
    eventstore::assert_schemas_locked(std::env::var_os("LOCK_UNDER_TEST").unwrap_or(unchanged.path().into()));
}

fn one_line_test(path: &Path, variables: &[(&str, &str)]) -> Output {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command
        .args(["--exact", "lock::the_one_line_test"])
        .env("LOCK_UNDER_TEST", path)
        .envs(variables.iter().copied())
        .output()
        .unwrap()
}

#[test]
fn the_environment_creates_updates_and_accepts() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("schemas.json");
    let missing = one_line_test(&path, &[]);
    assert!(
        !missing.status.success()
            && String::from_utf8_lossy(&missing.stdout).contains("EVENTSTORE_UPDATE_SCHEMAS=1")
    );
    assert!(one_line_test(&path, &[("EVENTSTORE_UPDATE_SCHEMAS", "1")]).status.success());
    assert_eq!(read(&path), *LOCKED);

    let edited = lock_file(|lock| lock["events"]["edit.removed"] = lock["events"]["edit.base"].clone());
    let (before, refused) =
        (read(&edited), one_line_test(edited.path(), &[("EVENTSTORE_UPDATE_SCHEMAS", "1")]));
    assert!(!refused.status.success() && read(&edited) == before);
    let message = String::from_utf8(refused.stdout).unwrap();
    let token = message.split_once("EVENTSTORE_ACCEPT_SCHEMAS=").unwrap().1.lines().next().unwrap();
    assert!(one_line_test(edited.path(), &[("EVENTSTORE_ACCEPT_SCHEMAS", token)]).status.success());
    assert_eq!(read(&edited), *LOCKED);
}

#[test]
fn an_update_keeps_earlier_shapes_and_ignores_edits_that_change_none() {
    let file = lock_file(|lock| {
        lock["events"]["edit.optional"] = lock["events"]["edit.base"].clone();
        lock["events"]["edit.reordered"] = lock["events"]["edit.base"].clone();
    });
    SchemaLock::new(&file).update().unwrap();
    let shapes = |name: &str| read(&file)["events"][name]["1"].as_array().unwrap().len();
    assert_eq!((shapes("edit.optional"), shapes("edit.reordered")), (2, 1));
}

#[test]
fn a_version_that_is_new_or_gone_or_stranded_fails() {
    let check = |edit: fn(&mut Value)| SchemaLock::new(lock_file(edit).path()).check();
    assert_error(
        check(|lock| lock["values"]["money"] = json!({})),
        &["value `money` version 6", "EVENTSTORE_UPDATE_SCHEMAS=1"],
    );
    assert_error(
        check(|lock| lock["events"]["edit.gone"] = json!({ "1": [true] })),
        &["`edit.gone`", "aliases", "use that_crate as _;"],
    );
    assert_error(
        check(|lock| lock["values"]["money"]["4"] = json!([true])),
        &["stored as version 4", "#[upcast(from = 4)]"],
    );
    check(|lock| lock["values"]["price"]["1"] = json!([true])).unwrap();
}

#[test]
fn a_file_as_windows_saves_it_reads_and_a_damaged_one_says_so() {
    let file = lock_file(|_| ());
    std::fs::write(&file, format!("\u{feff}{:#}", *LOCKED).replace('\n', "\r\n")).unwrap();
    SchemaLock::new(&file).check().unwrap();
    std::fs::write(&file, "<<<<<<< HEAD").unwrap();
    assert_error(SchemaLock::new(&file).update(), &["damaged", "line 1"]);
    assert_error(SchemaLock::new(lock_file(|lock| lock["format"] = json!(2)).path()).check(), &["format 2"]);
}

#[eventstore::event(stream = "renamed", name = "third", aliases = ["first", "second"])]
struct Third;

/// The lock file after an update from one that knows the event only as `renamed.first`, with `from` replaced by `to`.
/// To this program, the name `to` is one that it has forgotten.
fn after_the_rename(from: &str, to: &str) -> tempfile::NamedTempFile {
    let file = lock_file(|lock| {
        lock["events"]["renamed.first"] =
            lock["events"].as_object_mut().unwrap().remove("renamed.third").unwrap();
        lock.as_object_mut().unwrap().remove("aliases");
    });
    SchemaLock::new(&file).check().unwrap();
    SchemaLock::new(&file).update().unwrap();
    SchemaLock::new(&file).check().unwrap();
    std::fs::write(&file, std::fs::read_to_string(&file).unwrap().replace(from, to)).unwrap();
    file
}

#[test]
fn an_update_records_every_name_so_that_none_can_be_forgotten() {
    for name in ["renamed.third", "renamed.second"] {
        let file = after_the_rename(name, "renamed.forgotten");
        let error =
            assert_error(SchemaLock::new(&file).check(), &["`renamed.forgotten`", "aliases"]).to_string();
        let token = error.split_once("EVENTSTORE_ACCEPT_SCHEMAS=").unwrap().1.lines().next().unwrap();
        SchemaLock::new(&file).accept(token).update().unwrap();
        SchemaLock::new(&file).check().unwrap();
    }
}
