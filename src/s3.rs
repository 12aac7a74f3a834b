//! Files in an S3 bucket, for an export or a publisher.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use object_store::{
    Attribute, Attributes, Error, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutMultipartOptions,
    PutOptions, RetryConfig, UpdateVersion,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use tuf_auditor_client::local;
use url::Url;

/// Of an upload. S3 takes 10,000 parts, each of 5 MiB or more.
const PART: usize = 8 << 20;

/// Changes when the file does. None if the server gives no ETag.
#[derive(Clone, PartialEq)]
pub struct Version(pub Option<String>);

pub struct Stored {
    pub bytes: Vec<u8>,
    pub version: Version,
}

/// A write found something other than what it was to replace.
#[derive(Debug, thiserror::Error)]
#[error(
    "it is there but cannot be read, or another process writes it; allow s3:GetObject, and export only one auditor there"
)]
pub struct Changed;

pub struct S3 {
    client: AmazonS3,
    base: String,
    /// False if the operator has said that the server lacks them.
    pub has_conditional_writes: bool,
}

impl S3 {
    /// `folder` is below the URL's prefix, and may be empty.
    pub fn new(url: &Url, folder: &str) -> Result<Self> {
        check_the_environment()?;
        let retry =
            RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(30), ..RetryConfig::default() };
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(url.host_str().unwrap_or_default())
            .with_retry(retry)
            // Files go one by one anyway, and Google's buckets lack the other request.
            .with_disable_bulk_delete(true);
        let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
            .iter()
            .find_map(|key| builder.get_config_value(key));
        // Whoever has typed such an endpoint means it.
        if endpoint.is_some_and(|url| url.to_ascii_lowercase().starts_with("http://")) {
            let is_forbidden =
                std::env::var("AWS_ALLOW_HTTP").is_ok_and(|value| value.eq_ignore_ascii_case("false"));
            ensure!(
                !is_forbidden,
                "the S3 endpoint starts with http://, which AWS_ALLOW_HTTP forbids; change one of them"
            );
            builder = builder.with_allow_http(true);
        }
        let conditions = builder.get_config_value(&AmazonS3ConfigKey::ConditionalPut);
        Ok(Self {
            has_conditional_writes: conditions.is_none_or(|value| value.trim() != "disabled"),
            client: builder.build().map_err(printable).context("check the AWS_* variables")?,
            base: Path::parse(format!("{}/{folder}", Path::from_url_path(url.path())?))?.to_string(),
        })
    }

    fn key(&self, path: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{path}", self.base))?)
    }

    pub async fn get(&self, path: &str, most_bytes: u64) -> Result<Option<Stored>> {
        let found = match self.client.get(&self.key(path)?).await {
            Err(Error::NotFound { .. }) => return Ok(None),
            // Without s3:ListBucket, that is the answer for a missing key. If the key is there, creating it fails.
            Err(Error::PermissionDenied { .. }) if self.has_conditional_writes => return Ok(None),
            found => found.map_err(printable)?,
        };
        ensure!(
            found.meta.size <= most_bytes,
            "it has more than {most_bytes} bytes, which is too large for such a file"
        );
        let version = Version(found.meta.e_tag.clone());
        Ok(Some(Stored { bytes: found.bytes().await.map_err(printable)?.into(), version }))
    }

    pub async fn put(
        &self,
        path: &str,
        bytes: Vec<u8>,
        caching: &'static str,
        replaces: Option<Version>,
    ) -> Result<Version> {
        let attributes = Attributes::from_iter([
            (Attribute::ContentType, "application/json"),
            (Attribute::CacheControl, caching),
        ]);
        let mode = match replaces {
            _ if !self.has_conditional_writes => PutMode::Overwrite,
            None => PutMode::Create,
            Some(Version(None)) => PutMode::Overwrite,
            Some(Version(e_tag)) => PutMode::Update(UpdateVersion { e_tag, version: None }),
        };
        let options = PutOptions { mode, attributes, ..PutOptions::default() };
        match self.client.put_opts(&self.key(path)?, bytes.into(), options).await {
            Ok(stored) => Ok(Version(stored.e_tag)),
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Err(Changed.into()),
            Err(error) if error.to_string().contains("501 Not Implemented") => {
                bail!(
                    "{}; if it lacks conditional writes, publish cannot use it, and for an export set AWS_CONDITIONAL_PUT=disabled",
                    printable(error)
                )
            }
            Err(error) => Err(printable(error)),
        }
    }

    /// Whatever is there. A large file goes in parts, so memory does not grow with it.
    pub async fn overwrite(
        &self,
        path: &str,
        mut chunks: impl Iterator<Item = Result<Vec<u8>>>,
        content_type: &'static str,
        caching: &'static str,
    ) -> Result<()> {
        let attributes = Attributes::from_iter([
            (Attribute::ContentType, content_type),
            (Attribute::CacheControl, caching),
        ]);
        let key = self.key(path)?;
        let mut part = next_part(&mut chunks)?;
        if part.len() < PART {
            let options = PutOptions { attributes, ..PutOptions::default() };
            return self.client.put_opts(&key, part.into(), options).await.map(drop).map_err(printable);
        }
        let options = PutMultipartOptions { attributes, ..PutMultipartOptions::default() };
        let mut upload = self.client.put_multipart_opts(&key, options).await.map_err(printable)?;
        let outcome = async {
            while !part.is_empty() {
                upload.put_part(std::mem::take(&mut part).into()).await.map_err(printable)?;
                part = next_part(&mut chunks)?;
            }
            upload.complete().await.map(drop).map_err(printable)
        };
        let outcome = outcome.await;
        if outcome.is_err() {
            _ = upload.abort().await;
        }
        outcome
    }

    pub async fn has(&self, path: &str) -> Result<bool> {
        match self.client.head(&self.key(path)?).await {
            // The second is the answer for a missing key without s3:ListBucket.
            Err(Error::NotFound { .. } | Error::PermissionDenied { .. }) => Ok(false),
            found => found.map(|_| true).map_err(printable),
        }
    }

    /// When the server last wrote it, by its own clock.
    pub async fn modified(&self, path: &str) -> Result<Option<SystemTime>> {
        match self.client.head(&self.key(path)?).await {
            Err(Error::NotFound { .. }) => Ok(None),
            found => Ok(Some(found.map_err(printable)?.last_modified.into())),
        }
    }

    /// The files directly in a folder, each with the time of [`Self::modified`].
    pub async fn list(&self, folder: &str) -> Result<Vec<(String, SystemTime)>> {
        let listed = self.client.list_with_delimiter(Some(&self.key(folder)?)).await.map_err(printable)?;
        let named =
            |file: ObjectMeta| Some((file.location.filename()?.to_owned(), file.last_modified.into()));
        Ok(listed.objects.into_iter().filter_map(named).collect())
    }

    pub async fn remove(&self, path: &str) -> Result<()> {
        match self.client.delete(&self.key(path)?).await {
            Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(printable(error)),
        }
    }
}

fn next_part(chunks: &mut impl Iterator<Item = Result<Vec<u8>>>) -> Result<Vec<u8>> {
    let mut part = Vec::new();
    while part.len() < PART
        && let Some(chunk) = chunks.next()
    {
        part.extend(chunk?);
    }
    Ok(part)
}

/// It quotes the server's answer.
fn printable(error: Error) -> anyhow::Error {
    anyhow!("{}", local::without_secrets(&error.to_string()).escape_debug())
}

/// object_store panics at its first request on a value that does not fit in a header or a URL. No error quotes one.
fn check_the_environment() -> Result<()> {
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let value = value.to_string_lossy();
        let key = name.to_ascii_lowercase().parse();
        let (true, Ok(key)) = (name.starts_with("AWS_"), key) else { continue };
        match key {
            AmazonS3ConfigKey::Endpoint | AmazonS3ConfigKey::S3Endpoint | AmazonS3ConfigKey::StsEndpoint => {
                let is_a_url = Url::parse(&value).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
                ensure!(
                    is_a_url && value.parse::<hyper::Uri>().is_ok(),
                    "{name} must be a URL that starts with https:// or http://"
                );
            }
            AmazonS3ConfigKey::AccessKeyId
            | AmazonS3ConfigKey::SecretAccessKey
            | AmazonS3ConfigKey::Token
            | AmazonS3ConfigKey::Region
            | AmazonS3ConfigKey::DefaultRegion => {
                ensure!(
                    !value.contains(char::is_control),
                    "{name} holds a newline or another control character; remove it"
                );
            }
            _ => {}
        }
    }
    Ok(())
}
