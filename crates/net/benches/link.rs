//! TLS links over loopback: `cargo bench --bench link`.
//!
//! Both ends run on one thread, so a time is the work of sending plus that of receiving.

use std::{hint::black_box, net::TcpListener};

use bucketline_net::{Connection, Dialer, Listener, PublicKey, SecretKey, Service};
use criterion::{Criterion, Throughput};
use tokio::runtime::{Builder, Runtime};

/// Enough to fill the sockets' buffers several times.
const STREAM_BYTES: usize = 16 << 20;
/// Small frames are gathered up to this, as a busy link gathers them.
const FLUSH_BYTES: usize = 128 << 10;

struct Ends {
    listener: Listener<()>,
    dialer: Dialer,
    address: String,
    key: PublicKey,
}

impl Ends {
    fn new(runtime: &Runtime) -> Self {
        let _inside = runtime.enter();
        let (server, client) = (SecretKey::generate(), SecretKey::generate());
        let socket = TcpListener::bind("127.0.0.1:0").expect("loopback has a free port");
        let address = socket.local_addr().expect("it is bound").to_string();
        let listener = Listener::new(socket, &server, [(client.public(), ())], &[Service::Mesh]);
        let dialer = Dialer::new(&client, Service::Mesh);
        Self { listener: listener.expect("it is bound"), dialer, address, key: server.public() }
    }

    async fn connect(&mut self) -> (Connection, Connection) {
        let dial = async { self.dialer.dial(&self.address, self.key).await.expect("keys match") };
        let (dialed, accepted) = tokio::join!(dial, self.listener.accept());
        (dialed, accepted.connection)
    }
}

fn handshake(criterion: &mut Criterion, runtime: &Runtime) {
    let mut ends = Ends::new(runtime);
    criterion.bench_function("handshake", |bencher| {
        bencher.iter(|| runtime.block_on(ends.connect()));
    });
}

fn frames(criterion: &mut Criterion, runtime: &Runtime) {
    let mut group = criterion.benchmark_group("frames");
    group.throughput(Throughput::Bytes(STREAM_BYTES as u64));
    for kib in [1, 16, 256, 1024] {
        let frame = vec![0xa5; kib << 10];
        let (near, far) = runtime.block_on(Ends::new(runtime).connect());
        let ((_, mut writer), (mut reader, _)) = (near.split(frame.len()), far.split(frame.len()));
        let count = STREAM_BYTES / frame.len();
        let mut stream = async || {
            let send = async {
                for _ in 0..count {
                    writer.push(&frame).expect("the frame fits");
                    if writer.buffered() >= FLUSH_BYTES {
                        writer.flush().await.expect("the link is up");
                    }
                }
                writer.flush().await.expect("the link is up");
            };
            let receive = async {
                for _ in 0..count {
                    black_box(reader.recv().await.ok().flatten().expect("the link is up"));
                }
            };
            tokio::join!(send, receive);
        };
        group.bench_function(format!("{kib} KiB"), |bencher| {
            bencher.iter(|| runtime.block_on(stream()));
        });
    }
}

fn main() {
    let runtime = Builder::new_current_thread().enable_all().build().expect("a runtime starts");
    let mut criterion = Criterion::default().configure_from_args();
    handshake(&mut criterion, &runtime);
    frames(&mut criterion, &runtime);
    criterion.final_summary();
}
