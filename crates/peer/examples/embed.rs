//! A program that is one peer of a cluster, and fetches one file with the others.
//!
//! ```sh
//! cargo run -p bucketline-peer --example embed -- cluster/cluster.toml 2 weights.bin
//! ```

use std::{env, error::Error};

use bucketline_peer::{DownloadOptions, Event, Peer, PeerOptions, SourceOptions, cluster::Cluster};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = env::args().skip(1).collect();
    let [config, id, output] = &args[..] else {
        return Err("usage: embed CLUSTER_FILE PEER_ID OUTPUT".into());
    };
    let peer = Peer::start(Cluster::load(config)?, id.parse()?, PeerOptions::default())?;
    let source = peer.source_server(1, &SourceOptions::default())?;
    let options = DownloadOptions::new(output).on_event(|event| {
        if let Event::Convicted(proof) = event {
            eprintln!("{proof}");
        }
    });

    let download = peer.download(&source, options);
    let report = download.finished().await?;
    println!(
        "{output} is whole; {} of its {} bits came from the source",
        report.query_bits, report.bits
    );

    // The file can be used now, but slower peers may still need this one.
    download.leave().await;
    peer.shutdown().await;
    Ok(())
}
