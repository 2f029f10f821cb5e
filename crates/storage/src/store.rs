//! The four operations that Dunlin asks of a store: create-if-absent, ranged get, list and delete.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use backon::{ExponentialBuilder, Retryable};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, GetOptions, ObjectStore, PutMode, RetryConfig};

use crate::error::{Error, Result};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Within what every store takes in one request.
const DELETES_PER_REQUEST: usize = 256;
/// Requests that one bulk operation has in flight.
pub(crate) const CONCURRENCY: usize = 16;

/// S3 credentials come from the usual `AWS_*` variables, or from workload identity.
#[derive(Clone, Default)]
pub struct StoreConfig {
    /// `s3://bucket/prefix`, `file:///directory`, or a plain path.
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
}

#[derive(Clone)]
pub struct Store {
    objects: Arc<dyn ObjectStore>,
    /// Set when the store is a directory, where logs are appended to and not made of objects.
    directory: Option<PathBuf>,
    requests: Arc<AtomicU64>,
}

/// The result of create-if-absent.
pub(crate) enum Creation {
    /// The object holds our bytes, by this request or by an earlier try of it.
    Won,
    Lost {
        existing: Bytes,
    },
}

impl Store {
    /// For S3, the process must have installed a `rustls` crypto provider.
    pub fn open(config: &StoreConfig) -> Result<Self> {
        let refuse = |why: &dyn std::fmt::Display| Error::Refused(format!("store {:?}: {why}", config.url));
        match config.url.split_once("://") {
            None => Self::directory(config.url.as_ref()).map_err(|error| refuse(&error)),
            Some(("file", path)) => Self::directory(path.as_ref()).map_err(|error| refuse(&error)),
            Some(("s3", rest)) => Self::s3(config, rest).map_err(|error| refuse(&error)),
            Some((scheme, _)) => {
                Err(refuse(&format!("{scheme}:// is not supported; use s3:// or a directory")))
            }
        }
    }

    pub fn directory(path: &std::path::Path) -> Result<Self> {
        std::fs::create_dir_all(path)?;
        let objects = LocalFileSystem::new_with_prefix(path)?.with_fsync(true);
        Ok(Self { directory: Some(path.to_owned()), ..Self::over(Arc::new(objects)) })
    }

    pub fn over(objects: Arc<dyn ObjectStore>) -> Self {
        Self { objects, directory: None, requests: Arc::default() }
    }

    fn s3(config: &StoreConfig, location: &str) -> Result<Self, Box<dyn std::error::Error>> {
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        if bucket.is_empty() {
            return Err("it names no bucket".into());
        }
        let client = ClientOptions::new()
            .with_allow_http(config.endpoint.as_ref().is_some_and(|url| url.starts_with("http://")))
            .with_timeout(REQUEST_TIMEOUT)
            .with_connect_timeout(CONNECT_TIMEOUT);
        let mut builder = AmazonS3Builder::from_env()
            .with_bucket_name(bucket)
            .with_client_options(client)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
        if let Some(endpoint) = &config.endpoint {
            if !url::Url::parse(endpoint).is_ok_and(|url| matches!(url.scheme(), "http" | "https")) {
                return Err(format!("the endpoint {endpoint:?} is not an http:// or https:// URL").into());
            }
            builder = builder.with_endpoint(endpoint);
        }
        if let Some(region) = &config.region {
            builder = builder.with_region(region);
        }
        Ok(Self::over(Arc::new(PrefixStore::new(builder.build()?, Path::parse(prefix)?))))
    }

    /// Requests made so far, retries included. Appends to a log on a volume are not requests.
    pub fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }

    pub(crate) fn volume(&self) -> Option<&std::path::Path> {
        self.directory.as_deref()
    }

    /// Refuses a store on which two writers could both win a create.
    pub(crate) async fn probe(&self) -> Result<()> {
        let path = format!("probes/{:032x}", rand::random::<u128>());
        self.create(&path, Bytes::from_static(b"first")).await?;
        let second = self.create(&path, Bytes::from_static(b"second")).await?;
        self.delete([path]).await?;
        match second {
            Creation::Lost { existing } if existing == "first" => Ok(()),
            _ => Err(Error::Refused(
                "the store does not honour create-if-absent (If-None-Match), which fencing depends on".into(),
            )),
        }
    }

    pub(crate) async fn create(&self, path: &str, bytes: Bytes) -> Result<Creation> {
        let location = Path::from(path);
        self.retrying(|| async {
            match self.objects.put_opts(&location, bytes.clone().into(), PutMode::Create.into()).await {
                Ok(_) => Ok(Creation::Won),
                Err(object_store::Error::AlreadyExists { .. }) => match self.get(&location, None).await? {
                    Some(existing) if existing == bytes => Ok(Creation::Won),
                    Some(existing) => Ok(Creation::Lost { existing }),
                    // S3 answers 409 to racing creates even when neither lands.
                    None => Err(Error::Unavailable(format!("{path} is reported both present and absent"))),
                },
                Err(error) => Err(error.into()),
            }
        })
        .await
    }

    pub(crate) async fn read(&self, path: &str) -> Result<Option<Bytes>> {
        let location = Path::from(path);
        self.retrying(|| self.get(&location, None)).await
    }

    /// Reads part of an object that has to exist.
    pub(crate) async fn read_range(&self, path: &str, range: Range<u64>) -> Result<Bytes> {
        let location = Path::from(path);
        match self.retrying(|| self.get(&location, Some(range.clone()))).await? {
            Some(bytes) if bytes.len() as u64 == range.end - range.start => Ok(bytes),
            Some(_) => Err(Error::damaged(path, "it is shorter than was written")),
            None => Err(Error::damaged(path, "it is missing")),
        }
    }

    async fn get(&self, location: &Path, range: Option<Range<u64>>) -> Result<Option<Bytes>> {
        let options = GetOptions { range: range.map(Into::into), ..GetOptions::default() };
        match self.objects.get_opts(location, options).await {
            Ok(found) => Ok(Some(found.bytes().await?)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// The names of the objects and folders directly in a folder.
    pub(crate) async fn list(&self, folder: &str) -> Result<Vec<String>> {
        let location = Path::from(folder);
        let listing =
            self.retrying(|| async { Ok(self.objects.list_with_delimiter(Some(&location)).await?) }).await?;
        let paths = listing.objects.iter().map(|object| &object.location).chain(&listing.common_prefixes);
        Ok(paths.filter_map(|path| path.filename().map(str::to_owned)).collect())
    }

    /// The numbers of the objects in a folder that are named by [`numbered`], in order.
    pub(crate) async fn list_numbers(&self, folder: &str) -> Result<Vec<u64>> {
        let mut numbers: Vec<u64> =
            self.list(folder).await?.iter().filter_map(|name| name.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub(crate) async fn delete(&self, paths: impl IntoIterator<Item = String>) -> Result<()> {
        let locations: Vec<Path> = paths.into_iter().map(Path::from).collect();
        for chunk in locations.chunks(DELETES_PER_REQUEST) {
            self.retrying(|| {
                let results =
                    self.objects.delete_stream(futures::stream::iter(chunk.to_vec()).map(Ok).boxed());
                let results = results.map(|result| match result {
                    Ok(_) | Err(object_store::Error::NotFound { .. }) => Ok(()),
                    Err(error) => Err(error.into()),
                });
                results.try_collect::<()>()
            })
            .await?;
        }
        Ok(())
    }

    /// Deletes the numbered objects of a folder that lie below `keep_from`.
    pub(crate) async fn delete_below(&self, folder: &str, keep_from: u64) -> Result<()> {
        let mut numbers = self.list_numbers(folder).await?;
        numbers.retain(|&number| number < keep_from);
        self.delete(numbers.into_iter().map(|number| numbered(folder, number))).await
    }

    async fn retrying<T, F: Future<Output = Result<T>>>(&self, mut request: impl FnMut() -> F) -> Result<T> {
        let backoff = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(20))
            .with_max_times(5)
            .with_jitter();
        let counted = || {
            self.requests.fetch_add(1, Ordering::Relaxed);
            request()
        };
        counted
            .retry(backoff)
            .notify(|error, _| tracing::debug!(%error, "trying a store request again"))
            .await
    }
}

/// Pads the number, so that a listing is in order.
pub(crate) fn numbered(folder: &str, number: u64) -> String {
    format!("{folder}/{number:020}")
}
