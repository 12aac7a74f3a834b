//! Where another auditor answers, and how to log in there.

use std::{path::PathBuf, sync::Arc};

use super::{Location, SecretFile, credentials::Credentials};

/// The URL of an auditor's `/v1/repositories/NAME`, on a node or in an export, and the secret for it.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub url: Location,
    secret: Option<SecretFile>,
    pub(super) credentials: Option<Arc<Credentials>>,
}

impl Endpoint {
    /// Reads the secret's file at once, if one is given, and fails if it cannot be used.
    pub fn new(
        url: Location,
        token_file: Option<PathBuf>,
        basic_auth_file: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let secret = SecretFile::one_of(token_file, basic_auth_file)?;
        let credentials = secret.as_ref().map(Credentials::new).transpose()?.map(Arc::new);
        Ok(Self { url, secret, credentials })
    }
}

impl PartialEq for Endpoint {
    fn eq(&self, other: &Self) -> bool {
        (&self.url, &self.secret) == (&other.url, &other.secret)
    }
}
