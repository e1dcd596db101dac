//! Everything that is logged, at every level, kept apart for each test's thread.

use std::cell::RefCell;
use std::io::{self, Write};
use std::sync::Once;

thread_local!(static LINES: RefCell<Option<Vec<u8>>> = const { RefCell::new(None) });

struct ThisThread;

impl Write for ThisThread {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LINES.with_borrow_mut(|lines| lines.iter_mut().for_each(|lines| lines.extend(bytes)));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts afresh. A global subscriber, because scoped ones race over which call sites are enabled.
pub fn capture() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let all = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
        all.with_writer(|| ThisThread).init();
    });
    LINES.set(Some(Vec::new()));
}

pub fn text() -> String {
    LINES.with_borrow(|lines| String::from_utf8(lines.clone().unwrap()).unwrap())
}
