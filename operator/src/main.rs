use std::io::{IsTerminal, Write};

use cache_operator::{crd, kubernetes, local};
use clap::{Parser, Subcommand, ValueEnum};
use tokio::signal::unix::{SignalKind, signal};

/// Runs ringcache clusters, on Kubernetes or as local processes.
#[derive(Parser)]
#[command(name = "cache-operator", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    /// error, warn, info, debug or trace
    #[arg(long, global = true, env = "RINGCACHE_LOG_LEVEL", default_value = "info")]
    log_level: tracing::Level,

    #[arg(long, global = true, env = "RINGCACHE_LOG_FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Run the Kubernetes controller
    Run(kubernetes::Options),
    /// Print the CacheCluster CustomResourceDefinition
    Crd,
    /// Run a CacheCluster manifest as child processes, with no Kubernetes and no password
    Local(local::Options),
    /// Store and read a few keys in a cache, as `helm test` does
    SmokeTest(kubernetes::smoke::Options),
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    let logs = tracing_subscriber::fmt().with_max_level(cli.log_level).with_target(false).with_writer(std::io::stderr);
    match cli.log_format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    match cli.command {
        Command::Run(options) => kubernetes::run(options, stop).await?,
        Command::Crd => std::io::stdout().write_all(serde_saphyr::to_string(&crd::definition())?.as_bytes())?,
        Command::Local(options) => local::run(options, stop).await?,
        Command::SmokeTest(options) => kubernetes::smoke::run(options, stop).await?,
    }
    Ok(())
}
