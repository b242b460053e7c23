//! The `eventstore` command.

#[tokio::main(flavor = "current_thread")]
async fn main() -> std::process::ExitCode {
    eventstore::cli::standalone().await
}
