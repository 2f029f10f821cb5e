//! From a store's URL to a client of S3, GCS, Azure or a directory.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};

use crate::error::{Error, Result};
use crate::store::Store;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// Credentials come from the provider's usual variables (`AWS_*`, `GOOGLE_*`, `AZURE_*`), or from
/// workload identity.
#[derive(Clone, Default)]
pub struct StoreConfig {
    /// `s3://bucket/prefix`, `gs://bucket/prefix`, `az://container/prefix`, `file:///directory`, or a
    /// plain path.
    pub url: String,
    pub endpoint: Option<String>,
    /// For S3.
    pub region: Option<String>,
}

impl StoreConfig {
    pub(crate) fn directory(&self) -> Option<&std::path::Path> {
        let path = self.url.strip_prefix("file://").or(Some(&*self.url).filter(|url| !url.contains("://")));
        path.map(AsRef::as_ref)
    }

    fn client(&self) -> Result<Arc<dyn ObjectStore>, Box<dyn std::error::Error>> {
        let (scheme, location) = self.url.split_once("://").unwrap_or_default();
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        if bucket.is_empty() {
            return Err("it names no bucket".into());
        }
        let endpoint = self.endpoint.as_deref().map(|url| url.trim_end_matches('/'));
        let is_http =
            |url: &&str| url::Url::parse(url).is_ok_and(|url| matches!(url.scheme(), "http" | "https"));
        if let Some(endpoint) = endpoint.filter(|url| !is_http(url)) {
            return Err(format!("the endpoint {endpoint:?} is not an http:// or https:// URL").into());
        }
        // `Store` has its own timeouts and retries, because it must know of each try of a create.
        let retry = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        let options = ClientOptions::new()
            .with_allow_http(endpoint.is_some_and(|url| url.starts_with("http://")))
            .with_timeout_disabled()
            .with_connect_timeout(CONNECT_TIMEOUT);
        let client: Box<dyn ObjectStore> = match scheme {
            "s3" => {
                let builder = AmazonS3Builder::from_env().with_bucket_name(bucket);
                let builder = endpoint.into_iter().fold(builder, AmazonS3Builder::with_endpoint);
                let builder = self.region.iter().fold(builder, AmazonS3Builder::with_region);
                Box::new(builder.with_client_options(options).with_retry(retry).build()?)
            }
            "gs" => {
                let builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(bucket);
                let builder = endpoint.into_iter().fold(builder, GoogleCloudStorageBuilder::with_base_url);
                Box::new(builder.with_client_options(options).with_retry(retry).build()?)
            }
            "az" => {
                let builder = MicrosoftAzureBuilder::from_env().with_container_name(bucket);
                let builder = endpoint
                    .map(str::to_owned)
                    .into_iter()
                    .fold(builder, MicrosoftAzureBuilder::with_endpoint);
                Box::new(builder.with_client_options(options).with_retry(retry).build()?)
            }
            _ => {
                return Err(
                    format!("{scheme}:// is not supported; use s3://, gs://, az:// or a directory").into()
                );
            }
        };
        Ok(Arc::new(PrefixStore::new(client, Path::parse(prefix)?)))
    }
}

impl Store {
    /// For an object store, the process must have installed a `rustls` crypto provider.
    pub fn open(config: &StoreConfig) -> Result<Self> {
        let opened = match config.directory() {
            Some(path) => Self::directory(path).map_err(Into::into),
            None => config.client().map(Self::over),
        };
        opened.map_err(|why| Error::Refused(format!("store {:?}: {why}", config.url)))
    }
}
