use std::{
    io::{IsTerminal, Write},
    path::Path,
};

use cache_operator::{crd, local};
#[cfg(feature = "kubernetes")]
use cache_operator::{kubernetes, status};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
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
    #[cfg(feature = "kubernetes")]
    Run(kubernetes::Options),
    /// Print the CacheCluster CustomResourceDefinition
    Crd,
    /// Run a CacheCluster manifest as child processes, with no Kubernetes and no password
    Local(local::Options),
    /// Copy a Redis, a Valkey or another ringcache into a cache, and keep up with its changes
    Follow(Box<ringcache_follow::Options>),
    /// Store and read a few keys in a cache, as `helm test` does
    #[cfg(feature = "kubernetes")]
    SmokeTest(kubernetes::smoke::Options),
    /// Show a cache's shards, health, load and hottest keys
    #[cfg(feature = "kubernetes")]
    Status(status::Options),
    /// Say whether it is safe to switch to a cache that follows another; a URL may also be a follower's status address
    #[cfg(feature = "kubernetes")]
    CanSwitch(status::Target),
}

#[derive(Clone, Copy, ValueEnum)]
enum LogFormat {
    Text,
    Json,
}

/// Linked as `kubectl-ringcache` this is a kubectl plugin, and its help names it as kubectl's users type it.
fn parse() -> Cli {
    let mut command = Cli::command();
    if std::env::args_os().next().is_some_and(|program| Path::new(&program).ends_with("kubectl-ringcache")) {
        command = command.bin_name("kubectl ringcache");
    }
    Cli::from_arg_matches(&command.get_matches()).unwrap_or_else(|error| error.exit())
}

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let cli = parse();
    let logs = tracing_subscriber::fmt().with_max_level(cli.log_level).with_target(false).with_writer(std::io::stderr);
    match cli.log_format {
        // It explains its own failures, and the libraries' logs would land in the middle of its screen.
        #[cfg(feature = "kubernetes")]
        _ if matches!(cli.command, Command::Status(_) | Command::CanSwitch(_))
            && cli.log_level <= tracing::Level::INFO => {}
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
        #[cfg(feature = "kubernetes")]
        Command::Run(options) => kubernetes::run(options, stop).await?,
        Command::Crd => std::io::stdout().write_all(serde_saphyr::to_string(&crd::definition())?.as_bytes())?,
        Command::Local(options) => local::run(options, stop).await?,
        Command::Follow(options) => ringcache_follow::run(*options, stop).await?,
        #[cfg(feature = "kubernetes")]
        Command::SmokeTest(options) => kubernetes::smoke::run(options, stop).await?,
        #[cfg(feature = "kubernetes")]
        Command::Status(options) => status::run(options, stop).await?,
        #[cfg(feature = "kubernetes")]
        Command::CanSwitch(target) => status::can_switch(target).await?,
    }
    Ok(())
}
