//! Finding AWS credentials where AWS's own tools do, and renewing them before they run out.
//!
//! The order is variables, the profile, web identity and `credential_process`. The metadata services
//! of a container and of a machine come last, and only if the user has turned them on: whatever
//! answers at their address would otherwise be handed a say in who we are. With no credentials
//! anywhere, requests go unsigned.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use reqsign_aws_v4::{
    AssumeRoleWithWebIdentityCredentialProvider, Credential, DefaultCredentialProvider,
    ECSCredentialProvider, IMDSv2CredentialProvider, ProcessCredentialProvider, Profile,
    SharedConfig,
};
use reqsign_core::{Context, ProvideCredentialDyn, SigningCredential};
use tokio::{sync::Mutex, time::Instant};

use super::machine;
use crate::client::options::SourceOptions;
use crate::client::retry::Failure;
use crate::error::printable;
use crate::{ErrorKind, SourceError};

/// Credentials that are about to run out are looked for again no more often than this.
const RENEW_EVERY: Duration = Duration::from_secs(1);

type Provider = Box<dyn ProvideCredentialDyn<Credential = Credential>>;

pub(super) struct Credentials {
    context: Context,
    providers: Vec<Provider>,
    /// What was last found, and when.
    found: Mutex<Option<(Option<Arc<Credential>>, Instant)>>,
    is_refused: AtomicBool,
    is_anonymous: AtomicBool,
}

impl Credentials {
    pub(super) fn new(options: &SourceOptions) -> Result<Self, SourceError> {
        let (accounts, context) = (&options.accounts, machine::context(options));
        let is_set = |name| context.env_var(name).is_some();
        if is_set("AWS_ACCESS_KEY_ID") != is_set("AWS_SECRET_ACCESS_KEY") && !accounts.aws_anonymous
        {
            let why = "set both of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither";
            return Err(SourceError::new(ErrorKind::Settings, why));
        }
        // The crate's own chain would hide why web identity or a process had failed.
        let local = DefaultCredentialProvider::builder().no_imds().no_ecs();
        let mut providers: Vec<Provider> = vec![
            Box::new(local.no_web_identity().no_process().build()),
            Box::new(AssumeRoleWithWebIdentityCredentialProvider::default()),
            Box::new(ProcessCredentialProvider::default()),
        ];
        let containers =
            ["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "AWS_CONTAINER_CREDENTIALS_FULL_URI"];
        if accounts.aws_anonymous {
            providers.clear();
        } else if accounts.aws_metadata && containers.into_iter().any(is_set) {
            providers.push(Box::new(ECSCredentialProvider::default()));
        } else if accounts.aws_metadata {
            providers.push(Box::new(IMDSv2CredentialProvider::default()));
        }
        let (found, is_refused, is_anonymous) = Default::default();
        Ok(Self { context, providers, found, is_refused, is_anonymous })
    }

    pub(super) fn context(&self) -> &Context {
        &self.context
    }

    /// The region and the endpoint, from variables or else the profile.
    pub(super) fn profile(&self) -> Result<Profile, SourceError> {
        let loaded = SharedConfig::new().load(&self.context).now_or_never();
        let loaded = loaded.expect("the context reads files without waiting");
        loaded.map_err(|error| SourceError::new(ErrorKind::Settings, error))
    }

    /// What to sign with now, if anything.
    pub(super) async fn current(&self) -> Result<Option<Arc<Credential>>, Failure> {
        let mut found = self.found.lock().await;
        if let Some((credential, when)) = &*found {
            let is_good = !self.is_refused.load(Relaxed)
                && credential.as_deref().is_none_or(SigningCredential::is_valid);
            if is_good || when.elapsed() < RENEW_EVERY {
                return Ok(credential.clone());
            }
        }
        let credential = self.find().await?.map(Arc::new);
        self.is_refused.store(false, Relaxed);
        self.is_anonymous.store(credential.is_none(), Relaxed);
        *found = Some((credential.clone(), Instant::now()));
        Ok(credential)
    }

    async fn find(&self) -> Result<Option<Credential>, Failure> {
        for provider in &self.providers {
            let found = provider.provide_credential_dyn(&self.context).await.map_err(|error| {
                // Only the message is shown: its context may quote a reply that holds a secret.
                let why = format!("cannot get AWS credentials: {}", printable(&error.to_string()));
                match error.is_retryable() {
                    true => Failure::Busy(why, None),
                    false => Failure::fatal(ErrorKind::Denied, why),
                }
            })?;
            if found.is_some() {
                return Ok(found);
            }
        }
        match self.context.env_var("AWS_PROFILE").filter(|_| !self.providers.is_empty()) {
            Some(name) => Err(Failure::fatal(
                ErrorKind::Settings,
                format_args!("AWS_PROFILE names {name:?}, which gives no credentials"),
            )),
            None => Ok(None),
        }
    }

    /// Notes that the store takes them to have expired, and says whether newer ones may be found.
    pub(super) fn forget(&self) -> bool {
        self.is_refused.store(true, Relaxed);
        self.context.env_var("AWS_ACCESS_KEY_ID").is_none()
    }

    pub(super) fn is_anonymous(&self) -> bool {
        self.is_anonymous.load(Relaxed)
    }
}

/// The context holds the environment, and is left out.
impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
