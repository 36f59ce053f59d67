//! `cache-operator status`: the dashboard's overview in a terminal.
//!
//! A source, [Kubernetes](kubernetes) or a [URL](url), gives readings. All that follows from them is pure.

mod insights;
mod kubernetes;
mod node;
mod rates;
mod reading;
mod render;
mod scraped;
mod switch;
mod text;
mod url;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use rates::{Pace, Rates};
use reading::Reading;
use render::Style;
pub use switch::can_switch;

/// Between two readings. Each makes a node ask every other, so a large cache is read less often.
const LEAST_PAUSE: Duration = Duration::from_secs(1);
const PAUSE_PER_NODE: Duration = Duration::from_millis(10);
/// What leaves a screen room for the rest.
const WATCHED_SHARDS: usize = 8;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// The arguments of `cache-operator status`.
#[derive(clap::Args)]
pub struct Options {
    /// Keep showing it, with the progress of a rebalance
    #[arg(short, long)]
    watch: bool,

    #[command(flatten)]
    target: Target,
}

/// The arguments that find a cache.
#[derive(clap::Args)]
pub struct Target {
    /// A CacheCluster, or the URL of any node's HTTP port or of `cache-operator local`
    #[arg(value_name = "NAME|URL")]
    target: String,

    #[command(flatten, next_help_heading = "With a NAME")]
    kubernetes: kubernetes::Options,

    #[command(flatten, next_help_heading = "With a URL")]
    url: url::Options,
}

/// Why the status could not be shown.
#[derive(Debug, thiserror::Error)]
pub enum StatusError {
    #[error("{0}")]
    Usage(&'static str),
    #[error("{0}: {1}")]
    File(PathBuf, io::Error),
    #[error("cannot find a Kubernetes cluster to talk to: {0}")]
    Config(String),
    #[error("there is no CacheCluster {0}")]
    Absent(String),
    #[error("cannot read {0}: {1}")]
    Unreadable(String, node::Failure),
    #[error("it is not safe to switch: {0}")]
    NotSafe(String),
    #[error("cannot print: {0}")]
    Output(io::Error),
}

enum Source {
    Kubernetes(kubernetes::Source),
    Url(url::Source),
}

impl Source {
    async fn open(Target { target, kubernetes, url }: Target) -> Result<Self, StatusError> {
        if !target.contains("://") {
            if url != url::Options::default() {
                return Err(StatusError::Usage("--password-file, --ca-file and --tls-server-name are for a URL"));
            }
            return kubernetes::Source::open(target, kubernetes).await.map(Self::Kubernetes);
        }
        if kubernetes != kubernetes::Options::default() {
            return Err(StatusError::Usage("--namespace, --context and --kubeconfig are for a name, not a URL"));
        }
        url::Source::open(&target, url).map(Self::Url)
    }

    async fn read(&mut self) -> Result<Reading, StatusError> {
        match self {
            Self::Kubernetes(source) => source.read().await,
            Self::Url(source) => source.read().await,
        }
    }
}

pub async fn run(options: Options, stop: impl Future<Output = ()>) -> Result<(), StatusError> {
    let outcome = tokio::select! {
        outcome = show(options) => outcome,
        () = stop => Ok(()),
    };
    match outcome {
        Err(StatusError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome,
    }
}

async fn show(options: Options) -> Result<(), StatusError> {
    let (watch, terminal) = (options.watch, io::stdout().is_terminal());
    let colour = terminal && std::env::var_os("NO_COLOR").is_none_or(|it| it.is_empty());
    let style = Style { colour, most_shards: if watch && terminal { WATCHED_SHARDS } else { usize::MAX } };
    let print = |frame: &str| {
        let (before, after) = match (watch, terminal) {
            (true, true) => (CLEAR_SCREEN, ""),
            (true, false) => ("", "\n"),
            (false, _) => ("", ""),
        };
        io::stdout().write_all(format!("{before}{frame}{after}").as_bytes()).map_err(StatusError::Output)
    };

    let (mut source, started, mut pace) = (Source::open(options.target).await?, Instant::now(), Pace::default());
    let mut last = source.read().await?;
    if watch || last.members().all(|member| member.figures.is_none()) {
        let progress = pace.observe(last.slots_to_move, started.elapsed());
        print(&render::frame(&last, &Rates::default(), progress.filter(|_| watch), style))?;
        if !watch {
            return Ok(());
        }
    }
    loop {
        tokio::time::sleep(LEAST_PAUSE.max(PAUSE_PER_NODE * last.members().count() as u32)).await;
        match source.read().await {
            Ok(reading) => {
                let progress = pace.observe(reading.slots_to_move, started.elapsed()).filter(|_| watch);
                print(&render::frame(&reading, &Rates::between(&last, &reading), progress, style))?;
                last = reading;
            }
            Err(error) if watch => print(&render::failure(&error.to_string(), style))?,
            Err(error) => return Err(error),
        }
        if !watch {
            return Ok(());
        }
    }
}
