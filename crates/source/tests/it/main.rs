//! The clients against real servers on loopback.

mod http;
mod http_access;
mod logs;
mod native;
mod origin;
mod server;
mod support;
