//! Blobs as the objects of an S3 bucket.

use std::{
    panic::AssertUnwindSafe,
    sync::mpsc,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_trait::async_trait;
use futures_util::FutureExt;
use object_store::{
    Attribute, Attributes, Error, MultipartUpload, ObjectStore, ObjectStoreExt, PutMode, PutMultipartOptions,
    PutOptions, RetryConfig, UpdateVersion,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use tuf_auditor_client::{
    fetch::{BusyConnection, FirstRequest, PooledClient, Priority},
    local,
};
use url::Url;

use super::{Blobs, Changed, Condition, Durability, Labels, Parts, StoredBlob, Version, Write};
use crate::{descriptors::pool, runtime::runtime};

const LONGEST_WAIT_FOR_A_CONNECTION: Duration = Duration::from_secs(30);
const LONGEST_WAIT_FOR_AN_ABORT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Bucket {
    builder: AmazonS3Builder,
    /// Names the bucket's client in the pool. All its other settings come from the environment.
    key_in_the_pool: String,
    first_request: FirstRequest,
    prefix: String,
    /// False if the operator has said that the server lacks them.
    pub has_conditional_writes: bool,
}

impl Bucket {
    /// `folder` is below the URL's prefix, and may be empty. This contacts nobody.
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
        let bucket = Self {
            builder,
            key_in_the_pool: format!("s3 {}", url.authority()),
            first_request: FirstRequest::new(Priority::Background),
            prefix: Path::parse(format!("{}/{folder}", Path::from_url_path(url.path())?))?.to_string(),
            has_conditional_writes: conditions.is_none_or(|value| value.trim() != "disabled"),
        };
        bucket.new_client().map(|_| bucket)
    }

    fn new_client(&self) -> Result<AmazonS3> {
        self.builder.clone().build().map_err(printable).context("check the AWS_* variables")
    }

    fn key(&self, path: &str) -> Result<Path> {
        Ok(Path::parse(format!("{}/{path}", self.prefix))?)
    }

    async fn connection(&self) -> Result<(PooledClient<AmazonS3>, BusyConnection)> {
        let new_client = || self.new_client();
        pool()
            .connection(&self.first_request, &self.key_in_the_pool, LONGEST_WAIT_FOR_A_CONNECTION, new_client)
            .await
    }

    /// The inner error is the server's answer.
    async fn request<T>(
        &self,
        send: impl AsyncFnOnce(&AmazonS3) -> Result<T, Error>,
    ) -> Result<Result<T, Error>> {
        let (pooled, _connection) = self.connection().await?;
        // object_store panics on some bad input, such as credentials that a service has given it.
        let answer = AssertUnwindSafe(send(&pooled.client)).catch_unwind().await;
        answer.map_err(|_| {
            anyhow!("the request stopped on an internal error; check the credentials and the URL")
        })
    }

    fn unless_missing<T>(&self, answer: Result<T, Error>) -> Result<Option<T>> {
        match answer {
            Err(Error::NotFound { .. }) => Ok(None),
            // Without s3:ListBucket, that is the answer for a missing key. If the key is there, creating it fails.
            Err(Error::PermissionDenied { .. }) if self.has_conditional_writes => Ok(None),
            found => found.map(Some).map_err(printable),
        }
    }
}

fn attributes_of(Labels { content_type, caching }: Labels) -> Attributes {
    Attributes::from_iter([(Attribute::ContentType, content_type), (Attribute::CacheControl, caching)])
}

#[async_trait(?Send)]
impl Blobs for Bucket {
    fn directory(&self) -> Option<&super::Directory> {
        None
    }

    async fn get(&self, path: &str, most_bytes: u64) -> Result<Option<StoredBlob>> {
        let key = self.key(path)?;
        let unless_too_large = async |client: &AmazonS3| {
            let found = client.get(&key).await?;
            if found.meta.size > most_bytes {
                return Ok(None);
            }
            let e_tag = Some(Version(found.meta.e_tag.clone()));
            Ok(Some(StoredBlob { bytes: found.bytes().await?.into(), e_tag }))
        };
        let too_large = || format!("it has more than {most_bytes} bytes, which is too large for such a file");
        let found = self.unless_missing(self.request(unless_too_large).await?)?;
        found.map(|stored| stored.with_context(too_large)).transpose()
    }

    async fn modified(&self, path: &str) -> Result<Option<SystemTime>> {
        let key = self.key(path)?;
        let found = self.unless_missing(self.request(async |client| client.head(&key).await).await?)?;
        Ok(found.map(|found| found.last_modified.into()))
    }

    async fn list(
        &self,
        folder: &str,
        visit: &mut dyn for<'a> FnMut(&'a str, Option<SystemTime>),
    ) -> Result<()> {
        let key = self.key(folder)?;
        let listed = self.request(async |client| client.list_with_delimiter(Some(&key)).await).await?;
        for file in listed.map_err(printable)?.objects {
            if let Some(name) = file.location.filename() {
                visit(name, Some(file.last_modified.into()));
            }
        }
        Ok(())
    }

    async fn put(&self, path: &str, bytes: Vec<u8>, write: Write) -> Result<Version> {
        let mode = match write.condition {
            _ if !self.has_conditional_writes => PutMode::Overwrite,
            Condition::Missing => PutMode::Create,
            Condition::Anything | Condition::Unchanged(Version(None)) => PutMode::Overwrite,
            Condition::Unchanged(Version(e_tag)) => PutMode::Update(UpdateVersion { e_tag, version: None }),
        };
        let key = self.key(path)?;
        let options = PutOptions { mode, attributes: attributes_of(write.labels), ..PutOptions::default() };
        match self.request(async |client| client.put_opts(&key, bytes.into(), options).await).await? {
            Ok(stored) => Ok(Version(stored.e_tag)),
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Err(Changed.into()),
            Err(error) if error.to_string().contains("501 Not Implemented") => bail!(
                "{}; if it lacks conditional writes, publish cannot use it, and for an export set AWS_CONDITIONAL_PUT=disabled",
                printable(error)
            ),
            Err(error) => Err(printable(error)),
        }
    }

    async fn put_in_parts(&self, path: &str, labels: Labels) -> Result<Box<dyn Parts>> {
        let key = self.key(path)?;
        let options =
            PutMultipartOptions { attributes: attributes_of(labels), ..PutMultipartOptions::default() };
        let upload = self.request(async |client| client.put_multipart_opts(&key, options).await).await?;
        Ok(Box::new(PartialObject { bucket: self.clone(), upload: Some(upload.map_err(printable)?) }))
    }

    async fn remove(&self, path: &str, _: Durability) -> Result<()> {
        let key = self.key(path)?;
        match self.request(async |client| client.delete(&key).await).await? {
            Ok(()) | Err(Error::NotFound { .. }) => Ok(()),
            Err(error) => Err(printable(error)),
        }
    }

    fn make_durable(&self) -> Result<()> {
        Ok(())
    }
}

struct PartialObject {
    bucket: Bucket,
    /// None once it is finished.
    upload: Option<Box<dyn MultipartUpload>>,
}

#[async_trait(?Send)]
impl Parts for PartialObject {
    async fn add(&mut self, part: Vec<u8>) -> Result<()> {
        let upload = self.upload.as_mut().context("the upload has ended")?;
        self.bucket.request(async |_| upload.put_part(part.into()).await).await?.map_err(printable)
    }

    async fn finish(mut self: Box<Self>) -> Result<()> {
        let upload = self.upload.as_mut().context("the upload has ended")?;
        self.bucket.request(async |_| upload.complete().await).await?.map_err(printable)?;
        self.upload = None;
        Ok(())
    }
}

/// A bucket keeps the parts of an upload that is neither completed nor aborted, and charges for them.
impl Drop for PartialObject {
    fn drop(&mut self) {
        let Some(mut upload) = self.upload.take() else { return };
        let Ok(runtime) = runtime() else { return };
        let (sender, aborted) = mpsc::channel();
        runtime.spawn(async move { _ = sender.send(upload.abort().await) });
        // The process may be about to end.
        _ = aborted.recv_timeout(LONGEST_WAIT_FOR_AN_ABORT);
    }
}

/// The error quotes the server's answer, which must reach a terminal only as text.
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
