//! Where the settings and credentials of S3 and of a hub are looked for.

use std::{collections::HashMap, fmt, path::PathBuf, sync::Arc};

/// How to reach S3 and Hugging Face. Start from the default and set fields.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Accounts {
    /// Used in place of the process's environment for `AWS_*`, `HF_*` and `HOME`.
    pub variables: Option<Arc<HashMap<String, String>>>,
    /// Whether to ask the machine's or the container's metadata service for AWS credentials, if no
    /// others are found. Off by default.
    pub aws_metadata: bool,
    /// Whether to leave requests to S3 unsigned, whatever credentials there are.
    pub aws_anonymous: bool,
}

impl Accounts {
    /// Every variable that is set, and not empty.
    pub(super) fn all_variables(&self) -> HashMap<String, String> {
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        let own = || std::env::vars_os().filter_map(text).collect();
        let mut variables: HashMap<_, _> = self.variables.as_deref().cloned().unwrap_or_else(own);
        variables.retain(|_, value| !value.is_empty());
        variables
    }

    pub(super) fn variable(&self, name: &str) -> Option<String> {
        self.all_variables().remove(name)
    }

    /// The path in a variable, with a leading `~` expanded.
    pub(super) fn path(&self, name: &str) -> Option<PathBuf> {
        let text = self.variable(name)?;
        match (text.strip_prefix("~/"), self.variable("HOME")) {
            (Some(rest), Some(home)) => Some(PathBuf::from(home).join(rest)),
            _ => Some(text.into()),
        }
    }

    /// The directory of Hugging Face's token and caches.
    pub(super) fn hub_home(&self) -> Option<PathBuf> {
        let caches =
            || self.path("XDG_CACHE_HOME").or_else(|| Some(self.path("HOME")?.join(".cache")));
        self.path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
    }

    /// The cache in which Hugging Face's libraries look for repositories.
    pub fn hub_cache(&self) -> Option<PathBuf> {
        let named = self.path("HF_HUB_CACHE").or_else(|| self.path("HUGGINGFACE_HUB_CACHE"));
        named.or_else(|| Some(self.hub_home()?.join("hub")))
    }
}

/// Variables hold secrets, and are left out.
impl fmt::Debug for Accounts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Accounts");
        fields
            .field("aws_metadata", &self.aws_metadata)
            .field("aws_anonymous", &self.aws_anonymous);
        fields.finish_non_exhaustive()
    }
}
