//! etcd loses its data.

use serde_json::json;

use crate::namespace::{Namespace, SYSTEM, TENANTS};

/// Leaves the bundled etcd running on an empty volume.
async fn wipe_etcd() {
    let system = Namespace(SYSTEM.into());
    let pod = system.get("pod/dunlin-etcd-0").await;
    system.kubectl("scale statefulset/dunlin-etcd --replicas 0").await;
    system.kubectl("wait --for=delete pod/dunlin-etcd-0 --timeout 2m").await;
    let container = &pod["spec"]["containers"][0];
    let wiper = json!({
        "apiVersion": "v1", "kind": "Pod", "metadata": {"name": "wiper"},
        "spec": {
            "restartPolicy": "Never",
            "securityContext": pod["spec"]["securityContext"],
            "volumes": pod["spec"]["volumes"],
            "containers": [{
                "name": "wiper", "image": "postgres:15", "command": ["rm", "-r", "/data/etcd"],
                "securityContext": container["securityContext"], "volumeMounts": container["volumeMounts"],
            }],
        },
    });
    system.apply(&wiper.to_string()).await.unwrap();
    system.until("pod/wiper", "{.status.phase}", "Succeeded").await;
    system.kubectl("delete pod/wiper").await;
    system.kubectl("scale statefulset/dunlin-etcd --replicas 1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_operator_rebuilds_a_lost_catalog_with_all_data_and_the_same_passwords() {
    let namespace = Namespace::with_tenants("rebuild").await;
    namespace
        .until("dcl/main", "{.status.conditions[2].type}={.status.conditions[2].status}", "StoreHealthy=True")
        .await;
    let load = namespace.start_load(&TENANTS[..2], "-c 2 -R 50").await;
    namespace.dunlin(&["cell", "move", "acme"]).await.unwrap();
    let (acknowledged, uri) = (namespace.finish_load(load).await, namespace.uri("acme").await);

    wipe_etcd().await;
    for tenant in TENANTS {
        let events = format!("events --field-selector involvedObject.name={tenant},reason=Adopted");
        namespace.until(&events, "{.items[*].message}", "the store had data").await;
    }
    namespace.wait_ready("tc,dcl --all").await;
    for tenant in &TENANTS[..2] {
        namespace.until_reachable(tenant).await;
    }
    namespace.audit(&acknowledged).await;
    assert_eq!(namespace.uri("acme").await, uri);
    namespace.delete().await;
}
