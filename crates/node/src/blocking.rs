//! Slow file work, kept off the threads that run the links.

/// Runs slow file work off the runtime's threads. It starts at once, and cannot be cancelled.
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    let span = tracing::Span::current();
    let task = tokio::task::spawn_blocking(move || span.in_scope(work));
    async move {
        match task.await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop the caller too.
            Err(_) => std::future::pending().await,
        }
    }
}
