use std::io::IsTerminal;

use cache_server::{
    config::{Config, LogFormat},
    server::Server,
};
use clap::Parser;
use mimalloc::MiMalloc;
use ringcache_store::MappingAllocator;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};

#[global_allocator]
static ALLOCATOR: MappingAllocator<MiMalloc> = MappingAllocator(MiMalloc);

/// The allocator starts before `main`, and would take its first huge pages then. Constructors run in the order of their
/// numbers, and its own has a higher one.
#[used]
#[allow(unsafe_code)]
#[unsafe(link_section = ".init_array.00100")]
static POSTPONE_HUGE_PAGES: extern "C" fn() = cache_server::huge_pages::postpone;

fn main() -> anyhow::Result<()> {
    ringcache_store::return_freed_memory_promptly();
    let config = Config::parse();
    let logs =
        tracing_subscriber::fmt().with_max_level(config.log_level).with_target(false).with_writer(std::io::stderr);
    match config.log_format {
        LogFormat::Text => logs.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }

    // A panic in a script's own code ends only that script. Any other may have left the data half changed, so the process
    // ends and a replica takes over.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if !ringcache_script::is_running() {
            std::process::abort();
        }
    }));

    // The usual soft limit of 1024 descriptors is far below the limit on clients.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
    if config.exit_with_stdin {
        std::thread::spawn(|| {
            std::io::copy(&mut std::io::stdin(), &mut std::io::sink()).ok();
            std::process::exit(0)
        });
    }

    let threads = config.threads.map_or_else(|| cache_server::workers::count(config.max_memory), usize::from);
    let workers = cache_server::workers::start(threads)?;
    workers[0].block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let server = Server::bind(config)?.on(workers.iter().map(|worker| worker.handle().clone()).collect());
        let (host, ports) = (server.endpoint().host, server.endpoint().ports);
        let open = |port| Some(port).filter(|&port: &u16| port != 0);
        let (cluster_port, metrics_port, peer_port) = (open(ports.cluster), open(ports.metrics), open(ports.peer));
        let memcached_port = server.memcached_port();
        tracing::info!(%host, port = ports.plain, cluster_port, http_port = ports.http, metrics_port, peer_port, memcached_port, threads, "listening");
        let stop = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            tracing::info!("stopping");
        };
        server.run(stop).await;
        // Freeing millions of entries one by one would only delay the exit.
        std::process::exit(0)
    })
}
