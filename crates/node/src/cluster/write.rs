//! Writes a new cluster file, with the comments that a reader needs to edit it.

use std::fmt::{self, Write};

use bucketline_protocol::{Segmenting, Settings};

use super::{Cluster, Member, oracle::quoted};

const HEADING: &str = "\
# A Bucketline cluster. Every member has a copy of this file, which holds no secret.
# A member's secret key is keys/NAME.key beside it: give each machine only its own.
";

const DEFAULTS: &str = "
# Any flag of bucketline-peer can be set here for every peer, or in one peer's entry below.
# The command line and BUCKETLINE_* variables come first. Paths start at this file's directory.
[peer-defaults]
# linger = \"30s\"
# give-up-after = \"1m\"

# The same for bucketline-source.
[source-defaults]
# rate = \"8MiB\"

# `address` is what the others dial. Add `listen = \"IP:PORT\"` to an entry to bind something
# other than that port on every interface (or on loopback, for a loopback address).";

impl Cluster {
    /// The text of a new file with these settings and members. Flags are not written.
    pub fn to_toml(&self) -> String {
        let mut text = String::new();
        self.write(&mut text).expect("writing to a string cannot fail");
        text
    }

    fn write(&self, out: &mut String) -> fmt::Result {
        writeln!(out, "{HEADING}version = {}\n", Self::VERSION)?;
        write_settings(out, self.settings)?;
        if let Some(operator) = self.operator {
            writeln!(out, "\n# Only this key may start jobs and read the source's counts.")?;
            writeln!(out, "operator-key = \"{operator}\"")?;
        }
        if let Some(oracle) = &self.oracle {
            oracle.write(out)?;
        }
        out.push_str(DEFAULTS);
        self.sources.iter().chain(&self.peers).try_for_each(|member| write_member(out, member))
    }
}

fn write_settings(out: &mut String, settings: Settings) -> fmt::Result {
    writeln!(out, "# All peers must agree on these. At most `faults` peers may fail in any way,")?;
    writeln!(out, "# and at most `liars` of those may lie.")?;
    writeln!(out, "protocol = \"{}\"", settings.protocol())?;
    writeln!(out, "faults = {}\nliars = {}", settings.max_faults(), settings.max_liars())?;
    if settings.max_message_bytes() != Settings::DEFAULT_MESSAGE_BYTES {
        writeln!(out, "max-message = {}", settings.max_message_bytes())?;
    }
    if settings.scaled_chunks() {
        writeln!(out, "scaled-chunks = true")?;
    }
    match settings.segmenting() {
        usual if usual == Segmenting::default() && !settings.protocol().is_randomized() => Ok(()),
        Segmenting::ExactTails { epsilon } => {
            writeln!(out, "epsilon = {epsilon:e} # the chance of a wrong output to allow")
        }
        Segmenting::Count(count) => writeln!(out, "segments = {count}"),
        Segmenting::Paper => writeln!(out, "paper-constants = true"),
    }
}

fn write_member(out: &mut String, member: &Member) -> fmt::Result {
    writeln!(out, "\n[[{}]]\nid = {}", member.role(), member.id())?;
    if let Some(label) = member.label() {
        writeln!(out, "name = {}", quoted(label))?;
    }
    writeln!(out, "address = \"{}\"", member.address())?;
    if let Some(listen) = member.listen {
        writeln!(out, "listen = \"{listen}\"")?;
    }
    writeln!(out, "public-key = \"{}\"", member.public_key())
}
