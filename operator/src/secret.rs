//! The Secret from which a tenant's application connects. Its keys follow the Service Binding spec.

use dunlin_proto::CellName;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::ObjectMeta;
use kube::{Resource, ResourceExt};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::crd::{Cluster, TenantCell};
use crate::workloads::{self, POSTGRES_PORT};

pub(crate) fn name(cell: &TenantCell) -> String {
    format!("{}-connection", cell.name_any())
}

pub(crate) fn password(secret: &Secret) -> Option<String> {
    let ByteString(bytes) = secret.data.as_ref()?.get("password")?;
    String::from_utf8(bytes.clone()).ok().filter(|password| !password.is_empty())
}

pub(crate) fn build(cell: &TenantCell, cluster: &Cluster, database: &CellName, password: &str) -> Secret {
    let host =
        format!("{}.{}.svc", workloads::gateway_name(cluster), cluster.namespace().unwrap_or_default());
    let escaped = utf8_percent_encode(password, NON_ALPHANUMERIC);
    let place = format!("{host}:{POSTGRES_PORT}/{database}");
    let data = [
        ("type", "postgresql".to_owned()),
        ("provider", "dunlin".to_owned()),
        ("host", host),
        ("port", POSTGRES_PORT.to_string()),
        ("dbname", database.to_string()),
        ("username", database.to_string()),
        ("password", password.to_owned()),
        ("uri", format!("postgresql://{database}:{escaped}@{place}")),
        ("jdbc-uri", format!("jdbc:postgresql://{place}?user={database}&password={escaped}")),
    ];
    Secret {
        metadata: ObjectMeta {
            name: Some(name(cell)),
            namespace: cell.namespace(),
            labels: Some(workloads::labels(cluster, "connection")),
            owner_references: cell.controller_owner_ref(&()).map(|owner| vec![owner]),
            ..ObjectMeta::default()
        },
        type_: Some("servicebinding.io/postgresql".into()),
        data: Some(
            data.into_iter().map(|(key, value)| (key.to_owned(), ByteString(value.into_bytes()))).collect(),
        ),
        ..Secret::default()
    }
}
