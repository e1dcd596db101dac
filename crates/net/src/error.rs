//! What can go wrong with a connection, in words that say what to do.

use std::io;
use std::time::Duration;

use rustls::{AlertDescription, CertificateError, OtherError};

use crate::PublicKey;

/// Why a connection could not be made, or ended. The caller adds whom it was to.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message describes its variant and fields")]
pub enum NetError {
    #[error("cannot resolve {address:?} as host:port: {cause}")]
    Resolve { address: String, cause: io::Error },
    #[error("cannot connect to {address}: {cause}")]
    Connect { address: String, cause: io::Error },
    #[error("no answer within {0:?}")]
    TimedOut(Duration),
    #[error(
        "the other end holds the key {0}, which the cluster file does not list for it; \
         check its address and key or, for `fetch`, that both have the same secret"
    )]
    WrongKey(PublicKey),
    #[error(
        "the other end refused our key; check that both use the same cluster file and that the \
         key file belongs to it"
    )]
    KeyRefused,
    #[error(
        "the other end speaks wire version {theirs} and this program speaks {ours}; \
         run the same release on both"
    )]
    Version { ours: u16, theirs: u16 },
    #[error("the {wanted} service was asked of a port that offers {offered}; check the address")]
    Service { wanted: String, offered: String },
    #[error("the other end is not a Bucketline program ({0}); check the address")]
    Foreign(String),
    #[error("a frame of {length} bytes is over the limit of {max}")]
    FrameTooLarge { length: usize, max: usize },
    #[error("the connection ended in the middle of a message")]
    Truncated,
    #[error(transparent)]
    Io(io::Error),
}

impl NetError {
    /// Whether the cause is in the settings of one end, so that trying again will not help.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Resolve { cause, .. } => cause.kind() == io::ErrorKind::InvalidInput,
            Self::WrongKey(_)
            | Self::KeyRefused
            | Self::Version { .. }
            | Self::Service { .. }
            | Self::Foreign(_) => true,
            _ => false,
        }
    }

    /// As `from`, but during a handshake, where a TLS error means another kind of program.
    pub(crate) fn in_handshake(error: io::Error) -> Self {
        match Self::from(error) {
            Self::Io(error) if tls_cause(&error).is_some() => Self::Foreign(error.to_string()),
            other => other,
        }
    }
}

fn tls_cause(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

impl From<io::Error> for NetError {
    fn from(error: io::Error) -> Self {
        match tls_cause(&error) {
            Some(rustls::Error::AlertReceived(AlertDescription::CertificateUnknown)) => {
                Self::KeyRefused
            }
            Some(rustls::Error::InvalidCertificate(CertificateError::Other(OtherError(cause)))) => {
                match cause.downcast_ref() {
                    Some(Self::WrongKey(key)) => Self::WrongKey(*key),
                    _ => Self::Io(error),
                }
            }
            _ if error.kind() == io::ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error),
        }
    }
}
