//! The commands for personal data.

use super::support::*;

super::tests![personal_values_are_shown_only_when_asked_and_erased, a_file_of_erasures_is_applied_whole_or_not_at_all, a_clear_field_is_blanked, the_text_of_a_wrapped_field_is_blanked_by_one_command];

async fn signed() -> Service {
    let service = Service::new().await;
    service.ok(FIRST, "sign Annabelle").await;
    service.ok(FIRST, "sign Bobbington").await;
    service
}

async fn personal_values_are_shown_only_when_asked_and_erased() {
    let service = signed().await;
    for command in ["show order/signatures", "show order/signatures --json", "tail", "tail --json"] {
        let hidden = service.ok(STANDALONE, command).await.exits(0, &["hidden"]).out;
        assert!(!hidden.contains("Annabelle") && !hidden.contains("sealed"), "{hidden}");
        service.ok(STANDALONE, &format!("{command} --personal")).await.exits(0, &["Annabelle"]);
    }
    assert!(!service.ok(STANDALONE, "subject A").await.exits(0, &["Annabelle"]).out.contains("Bobbington"));
    service.run(STANDALONE, "erase A").await.exits(1, &["pass --yes"]);
    service.ok(STANDALONE, "erase A --yes").await.exits(0, &["is erased"]);
    service.ok(STANDALONE, "erase A --yes").await.exits(0, &["erased before"]);
    assert!(!service.ok(STANDALONE, "tail --personal").await.exits(0, &["Bobbington"]).out.contains("Annabelle"));
    service.ok(FIRST, "verify").await;
    service.sql("delete from eventstore_keys where subject = 'B'").await;
    service.run(FIRST, "verify").await.exits(1, &["is missing"]);
}

async fn a_file_of_erasures_is_applied_whole_or_not_at_all() {
    let (today, restored, folder) = (signed().await, signed().await, tempfile::tempdir().unwrap());
    today.ok(STANDALONE, "erase A --yes").await;
    let (lines, file) = (today.ok(STANDALONE, "erasures").await.out, folder.path().join("erasures"));
    let apply = format!("erasures --apply {} --yes", file.display());
    std::fs::write(&file, format!("{lines}{{}}")).unwrap();
    restored.run(STANDALONE, &apply).await.exits(2, &["line 2"]);
    restored.ok(STANDALONE, "subject A").await.exits(0, &["Annabelle"]);
    std::fs::write(&file, format!("\u{feff}{}\r\n\r\n", lines.trim())).unwrap();
    restored.ok(STANDALONE, &apply).await.exits(0, &["Erased 1"]);
    assert_eq!(restored.ok(STANDALONE, "subject A").await.out.trim(), "[]");
}

async fn a_clear_field_is_blanked() {
    let service = signed().await;
    service.ok(FIRST, "blank order/signatures --field /note --yes").await.exits(0, &["Blanked 2"]);
    assert!(!service.ok(STANDALONE, "tail --personal").await.exits(0, &["Annabelle"]).out.contains("in ink"));
    service.ok(STANDALONE, "incidents").await.exits(0, &["/note were blanked"]);
}

async fn the_text_of_a_wrapped_field_is_blanked_by_one_command() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 2").await;
    service.ok(WRAPPING, "append b 1").await;
    service.ok(WRAPPING, "erase customer-1 --yes").await.exits(0, &["is erased", "`order.placed` version 1", "blank --erased"]);
    service.ok(WRAPPING, "subject customer-1").await.exits(0, &["Oslo", "/to/city"]);
    service.run(WRAPPING, "blank order/a --erased").await.exits(2, &["cannot be used with"]);
    service.run(WRAPPING, "blank --erased").await.exits(1, &["pass --yes"]);
    service.ok(WRAPPING, "blank --erased --yes").await.exits(0, &["Blanked 2"]);
    assert!(!service.0.holds("Oslo").await && !service.run(WRAPPING, "status").await.out.contains("blank --erased"));
    service.ok(WRAPPING, "verify").await;
}
