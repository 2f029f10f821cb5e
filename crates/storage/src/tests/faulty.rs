//! An object store that misbehaves on request, in the ways that real ones do.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures::stream::BoxStream;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Debug)]
pub enum Fault {
    /// The object lands, and the writer hears of a failure.
    LoseReply,
    /// "Already exists", though nothing has landed.
    FalseConflict,
    /// Create-if-absent overwrites.
    IgnoreCondition,
    /// Says that it has arrived, and goes on only when told to.
    Stall(oneshot::Sender<()>, oneshot::Receiver<()>),
}

#[derive(Debug, Default)]
pub struct Faulty {
    inner: InMemory,
    /// Each hits the next put whose path has that text.
    faults: Mutex<VecDeque<(&'static str, Fault)>>,
    reads_under_way: AtomicUsize,
    most_reads_at_once: AtomicUsize,
}

impl Faulty {
    pub fn store() -> (Arc<Self>, crate::Store) {
        let faulty = Arc::new(Self::default());
        (faulty.clone(), crate::Store::over(faulty))
    }

    pub fn inject(&self, path_part: &'static str, fault: Fault) {
        self.faults.lock().push_back((path_part, fault));
    }

    /// Returns the news that the put has stalled, and the means to let it go on.
    pub fn stall(&self, path_part: &'static str) -> (oneshot::Receiver<()>, oneshot::Sender<()>) {
        let ((arrived, has_arrived), (resume, resumed)) = (oneshot::channel(), oneshot::channel());
        self.inject(path_part, Fault::Stall(arrived, resumed));
        (has_arrived, resume)
    }

    pub fn most_reads_at_once(&self) -> usize {
        self.most_reads_at_once.load(Ordering::Relaxed)
    }

    pub fn is_spent(&self) -> bool {
        self.faults.lock().is_empty()
    }
}

impl std::fmt::Display for Faulty {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Faulty")
    }
}

#[async_trait::async_trait]
impl ObjectStore for Faulty {
    async fn put_opts(&self, path: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let fault = {
            let mut faults = self.faults.lock();
            faults
                .iter()
                .position(|(part, _)| path.as_ref().contains(part))
                .and_then(|place| faults.remove(place))
        };
        match fault.map(|(_, fault)| fault) {
            None => self.inner.put_opts(path, payload, options).await,
            Some(Fault::LoseReply) => {
                self.inner.put_opts(path, payload, options).await?;
                Err(Error::Generic { store: "faulty", source: "connection reset".into() })
            }
            Some(Fault::FalseConflict) => {
                Err(Error::AlreadyExists { path: path.to_string(), source: "409".into() })
            }
            Some(Fault::IgnoreCondition) => self.inner.put(path, payload).await,
            Some(Fault::Stall(arrived, resumed)) => {
                let _ = arrived.send(());
                if resumed.await.is_err() {
                    std::future::pending().await
                }
                self.inner.put_opts(path, payload, options).await
            }
        }
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let under_way = self.reads_under_way.fetch_add(1, Ordering::Relaxed) + 1;
        self.most_reads_at_once.fetch_max(under_way, Ordering::Relaxed);
        tokio::task::yield_now().await;
        self.reads_under_way.fetch_sub(1, Ordering::Relaxed);
        self.inner.get_opts(path, options).await
    }

    fn delete_stream(&self, paths: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
