//! The async runtime, and the process's signals and limits.

use std::future::Future;

use anyhow::Context;
use futures_util::future::OptionFuture;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    signal::unix::{SignalKind, signal},
};

/// Runs `main` on `threads` threads, or on one a core.
pub fn block_on<T>(
    threads: Option<u16>,
    main: impl Future<Output = anyhow::Result<T>>,
) -> anyhow::Result<T> {
    raise_open_file_limit();
    let mut builder = match threads {
        Some(1) => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    if let Some(threads) = threads {
        builder.worker_threads(threads.into());
    }
    let runtime = builder.enable_all().build().context("cannot start the runtime")?;
    let result = runtime.block_on(main);
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Resolves on SIGTERM, Ctrl-C or a hangup. They are caught from this call on, not from the first
/// poll.
pub fn shutdown_signal() -> anyhow::Result<impl Future<Output = ()> + Send + use<>> {
    let catch = |kind| signal(kind).context("cannot catch signals");
    let mut terminate = catch(SignalKind::terminate())?;
    let mut interrupt = catch(SignalKind::interrupt())?;
    let mut hangup = heeds_hangups().then(|| catch(SignalKind::hangup())).transpose()?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
            Some(_) = OptionFuture::from(hangup.as_mut().map(|hangup| hangup.recv())) => {}
        }
    })
}

/// Whether SIGHUP is known not to be ignored. Catching it regardless would defeat `nohup`.
fn heeds_hangups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    // SIGHUP is the lowest bit.
    ignored.is_some_and(|mask| u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & 1 == 0))
}

/// A large cluster needs more sockets than the customary soft limit of 1,024.
fn raise_open_file_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails the old limit stands, and whoever reaches it reports that.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
