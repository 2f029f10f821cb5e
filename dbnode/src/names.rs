//! Looking up names in the store on the master's behalf, since it cannot mount a volume.

use dunlin_proto::v1::names_server::Names;
use dunlin_proto::v1::{BindRequest, Binding};
use tonic::{Request, Response, Status};

use crate::node::Service;

#[tonic::async_trait]
impl Names for Service {
    async fn bind(&self, request: Request<BindRequest>) -> Result<Response<Binding>, Status> {
        let name = request
            .into_inner()
            .name
            .parse()
            .map_err(|error| Status::invalid_argument(format!("{error}")))?;
        let binding = self
            .0
            .storage
            .store()
            .bind(&name)
            .await
            .map_err(|error| Status::unavailable(error.to_string()))?;
        Ok(Response::new(Binding { cell_id: binding.cell.to_bytes(), stored_epoch: binding.stored_epoch.0 }))
    }
}
