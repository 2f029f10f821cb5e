//! Which TenantCells have their Secret and their catalog entry as they should be, so that a reconcile which only
//! follows a cell's state asks nothing of the API server and derives no key.

use std::collections::HashMap;
use std::sync::Arc;

use kube::runtime::reflector::ObjectRef;
use parking_lot::Mutex;

use crate::crd::TenantCell;

/// By each cell, a hash of what it was provided from, or `None` while that is being done.
#[derive(Clone, Default)]
pub(crate) struct Provided(Arc<Mutex<HashMap<ObjectRef<TenantCell>, Option<u64>>>>);

impl Provided {
    /// Runs `provide` unless it has succeeded with the same inputs, and no Secret of the cell has changed since it began.
    pub async fn once<E>(
        &self,
        cell: ObjectRef<TenantCell>,
        inputs: u64,
        provide: impl Future<Output = Result<(), E>>,
    ) -> Result<(), E> {
        if self.0.lock().insert(cell.clone(), None) != Some(Some(inputs)) {
            provide.await?;
        }
        self.0.lock().entry(cell).and_modify(|known| *known = Some(inputs));
        Ok(())
    }

    pub fn forget(&self, cell: &ObjectRef<TenantCell>) {
        self.0.lock().remove(cell);
    }
}
