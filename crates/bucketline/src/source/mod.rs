//! The `bucketline-source` command.

mod args;
mod metrics;
mod serve;
mod table;

use bucketline_node::cluster::Role;

use self::args::Args;
pub use self::table::explain_table_error;
use crate::{flag_layers, reload::Setup};

/// Serves what the process's arguments name, until SIGTERM or Ctrl-C.
pub fn main() -> anyhow::Result<()> {
    let (args, cluster, id) = flag_layers::parse::<Args>(Role::Source, &|_, id, _| id)?;
    args.member.clone().run(async {
        let setup = Setup::new(args, cluster, id)?;
        // Before signals are caught: reading a table takes a while, and they could not interrupt it.
        let (content, what) = setup.args.content(&setup.cluster)?;
        serve::serve(setup, content, &what).await
    })
}
